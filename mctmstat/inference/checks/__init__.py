"""Checks of fit: what the rows show, what the model expects, a verdict, and advice."""
