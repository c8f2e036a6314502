"""What the L-BFGS polish shares with its torch definition. It loads no Numba."""

MEMORY = 10
WINDOW = 10  # iterations over which the gain is compared with the tolerance
MAX_SHRINKS = 12
SHRINK = 0.3
SUFFICIENT_GAIN = 1e-4
FIRST_MOVE = 1e-2
PHASE_SCALE = 2.0  # a tile's curvature is about 1 / M of a beam's, so phases count in sqrt(2 M)
