"""Compiled loops: arrays in, arrays out, no files. Callers check shapes; results never depend on `threads`."""
