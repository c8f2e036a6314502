"""Differentiable layers, the unrolled network and its weights."""
