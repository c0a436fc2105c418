"""Whether the Gaussian copula holds, and if not, which flexible one stands in for it."""
