"""Many scans: which pairs to try, which links to believe, and the poses that fit them all. Scans are numbers here."""
