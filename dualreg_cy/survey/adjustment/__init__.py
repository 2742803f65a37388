"""Poses that fit all believed links at once, and control points too, with their uncertainty."""
