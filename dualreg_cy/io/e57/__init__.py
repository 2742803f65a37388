"""E57, through libE57Format. Importing any module here needs pye57, which some systems lack."""
