"""The flexible copula: margins that are fitted alone, joined by a t copula or a mixture of Gaussians."""
