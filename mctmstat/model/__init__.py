"""The model in arrays alone: warps, bases, links, the copula, and the layout of the parameters."""
