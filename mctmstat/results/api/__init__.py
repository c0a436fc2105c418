"""The entry points, which wire the other parts together."""
