"""The caller's tables, read into columns of numbers or labels."""
