"""A job on its schedule, and a Prefect server for it."""
