"""Pairs in which a cloud is ground seen from above. Their poses are found, fitted and scored in plan view."""
