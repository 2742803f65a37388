"""A simulated laser scanner and a town with targets, which give `dualreg demo` its scans and an exact truth."""
