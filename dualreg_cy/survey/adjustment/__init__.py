"""Poses that fit all believed links at once."""
