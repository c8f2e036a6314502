"""Synthetic channels: the scenario, its geometry and fading, and noisy estimates."""
