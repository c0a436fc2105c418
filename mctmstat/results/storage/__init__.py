"""Saved fits and coresets: one versioned file, without pickle."""
