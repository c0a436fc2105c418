"""The Gaussian copula, whose dependence Lambda gives."""
