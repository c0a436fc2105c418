"""One response's transformation: its warp, its basis and its link."""
