"""What the pipeline finds, as plain data for the caller and the reports."""
