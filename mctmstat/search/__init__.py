"""The search for a mixture's size, bases and start, among the many optima of its likelihood."""
