"""Differentiable operations with a compiled forward and backward pass.

`function` is the mechanism, and each other module pairs a torch definition with its kernels.
"""
