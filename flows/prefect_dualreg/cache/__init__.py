"""Stage results on disk, and the references to them that tasks pass on."""
