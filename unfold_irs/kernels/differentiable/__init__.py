"""Kernels with a backward pass: the functions of a point, the projections and the iteration.

``d_x`` is the gradient of the loss in x as PyTorch has it, so that d loss = Re<d_x, dx>. A routine
``f_backward`` follows ``f`` and adds to the gradients of its inputs. Nothing is kept between the
passes: the backward one repeats the forward one, an instance at a time. Beams are in sqrt(watt).
"""
