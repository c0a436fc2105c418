"""Uncertainty: covariances, bootstraps and tests."""
