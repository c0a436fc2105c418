"""Functions from a likelihood and its constraints to a `Solution`."""
