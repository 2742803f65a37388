"""A survey job: its file, its scans, and one run of it."""
