"""Coordinate reference systems, as files state them."""
