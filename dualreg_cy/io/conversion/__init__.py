"""Writes scans in another format, or into one file, so that each field keeps its meaning."""
