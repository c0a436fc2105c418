"""Uncertainty: covariances, bootstraps, tests and checks of fit."""
