"""Saved fits and coresets: one versioned file, without pickle."""

from mctmstat.storage.files import load, save

__all__ = ["load", "save"]
