"""Decides which scans tie to which. Its entry is `graph.link_scans`, and its result is a `PoseGraph`."""
