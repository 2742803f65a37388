"""Reports: JSON for programs, and one-file HTML for people."""
