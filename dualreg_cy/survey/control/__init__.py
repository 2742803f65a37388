"""Surveyed points: their lists, the targets that mark them in the scans, and which is which."""
