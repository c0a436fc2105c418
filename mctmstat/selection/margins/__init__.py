"""How each margin follows its response: its bounds and masses, its warp, its support and its basis."""
