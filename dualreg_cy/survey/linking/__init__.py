"""Which pairs to try, and which links to believe."""
