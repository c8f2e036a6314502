"""The two Hydra entry points, and the command that lists a file."""
