"""The likelihood with random intercepts integrated out, by expectation propagation."""
