"""Random intercepts: their parameters, and what a fit predicts of each level."""
