"""The two links of the surface, from their product."""

import numpy as np

#: The residual that rounding explains, as a share of the user's strongest tile.
TOLERANCE = 1e-5
_PIECE_ENTRIES = 2**20


def factor(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``tx_irs`` [B, M, N] and ``irs_user`` [B, K, M] with the product ``cascade`` [B, K, M, N].

    cascade[b, k, m, n] = irs_user[b, k, m] * tx_irs[b, m, n]. The largest entry of each tile's
    ``tx_irs`` is 1, and a dead tile gets zeros in both.

    Raises:
        ValueError: with the residual, if some tile's K x N matrix is not of rank one.
    """
    if not np.isfinite(cascade).all():
        raise ValueError("cascade: expected finite values (no NaN or Inf)")
    step = max(1, _PIECE_ENTRIES // cascade[0].size)
    pieces = [_factor_piece(cascade[i : i + step]) for i in range(0, len(cascade), step)]
    tx_irs, irs_user, residual = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    if residual.max() > TOLERANCE:
        draw, user, tile = np.unravel_index(residual.argmax(), residual.shape)
        raise ValueError(
            "cascade: does not factor as irs_user[k, m] * tx_irs[m, n]. The relative residual is "
            f"{residual.max():.2e} at draw {draw}, user {user}, tile {tile} (from 0), and rounding "
            f"explains {TOLERANCE:g}. Check its axes; noisy estimates of a cascade do not factor"
        )
    return tx_irs.astype(cascade.dtype), irs_user.astype(cascade.dtype)


def _factor_piece(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Each user at a scale of one: nothing overflows, and a weak user counts like a strong one.
    scale = _or_one(abs(cascade).max((2, 3), keepdims=True))
    rows = cascade.astype(np.complex128) / scale
    strongest = abs(rows).max(3, keepdims=True).argmax(1, keepdims=True)
    feed = np.take_along_axis(rows, strongest, 1)
    feed = feed / _or_one(np.take_along_axis(feed, abs(feed).argmax(3, keepdims=True), 3))
    energy = _or_one((abs(feed) ** 2).sum(3, keepdims=True))
    gains = (rows * feed.conj()).sum(3, keepdims=True) / energy
    residual = np.linalg.norm(rows - gains * feed, axis=3)
    residual /= _or_one(np.linalg.norm(rows, axis=3).max(2, keepdims=True))
    return feed[:, 0], (gains * scale)[..., 0], residual


def _or_one(divisor: np.ndarray) -> np.ndarray:
    return np.where(divisor == 0, 1, divisor)
