"""Data in arrays, as the model sees it."""
