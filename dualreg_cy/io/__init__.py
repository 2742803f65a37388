"""Files: one module a format, read in chunks, and export that loses nothing. No numerical code sees a path."""
