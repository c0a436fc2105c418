"""The whole model: its margins and family, its parameters, and which methods cover it."""
