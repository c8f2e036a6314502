"""Numba twins of the hot loops. Arrays in and out; the torch code is the definition."""
