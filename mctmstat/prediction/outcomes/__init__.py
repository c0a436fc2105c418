"""Outcomes: expressions of the responses, whose distributions come from fixed quasi-random draws."""
