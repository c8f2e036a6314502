"""Differentiable operations with a compiled forward and backward pass.

`function`, `view` and `arrays` are the mechanism. Each other module pairs a torch definition
with its kernels.
"""
