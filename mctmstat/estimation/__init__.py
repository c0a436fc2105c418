"""The likelihood with its derivatives, and the solvers that maximize it."""
