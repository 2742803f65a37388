"""A simulated laser scanner and scenes for it, which give the demo and the tests an exact truth."""
