"""The public functions. Each checks its arguments, and names the steps that it takes."""
