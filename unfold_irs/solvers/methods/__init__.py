"""One file for each method of `solve`."""
