"""One response's transformation: its warp, basis and link."""
