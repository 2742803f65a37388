"""Spheres and checkerboards in one scan. Lengths are in metres."""
