"""The two Hydra entry points."""
