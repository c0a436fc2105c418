"""The table that names and describes a model's parameters."""
