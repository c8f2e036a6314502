"""Where channels come from: the synthetic scenario and users' files."""
