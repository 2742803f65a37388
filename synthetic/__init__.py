"""Simulated sites with an exact truth, for the tests and the benchmarks. They are not part of the wheel."""
