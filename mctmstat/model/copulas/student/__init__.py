"""The t copula."""
