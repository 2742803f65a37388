"""Text: its encodings, its spellings of numbers, and tables of points."""
