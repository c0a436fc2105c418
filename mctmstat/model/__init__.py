"""The model: its margins, the copula that joins them, and the layout of its parameters."""
