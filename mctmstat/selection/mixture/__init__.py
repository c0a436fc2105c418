"""The search for a mixture's size and start, among the many optima of its likelihood."""
