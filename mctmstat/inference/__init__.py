"""Uncertainty and evidence: covariances, bootstraps, tests, and the checks of fit."""
