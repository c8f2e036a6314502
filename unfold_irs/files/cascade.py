"""The links behind a cascade, the product irs_user[k, m] * tx_irs[m, n]."""

from collections.abc import Iterator

import numpy as np

from unfold_irs.files.suggestions import option
from unfold_irs.files.variables import Refused

#: The residual that rounding explains, as a share of the user's strongest tile.
TOLERANCE = 1e-5
#: Where along M a cascade may carry the direct link.
DIRECT_ROWS = {"first": 0, "last": -1}
_PIECE_ENTRIES = 2**20


def split_off_direct(cascade: np.ndarray, direct_row: str) -> tuple[np.ndarray, np.ndarray]:
    """``direct`` [B, K, N] and the tiles' cascade [B, K, M, N], from one of M + 1 rows."""
    row = DIRECT_ROWS[direct_row]
    return cascade[:, :, row].copy(), np.delete(cascade, row, 2)


def factor(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``tx_irs`` [B, M, N] and ``irs_user`` [B, K, M] with the product ``cascade`` [B, K, M, N].

    cascade[b, k, m, n] = irs_user[b, k, m] * tx_irs[b, m, n]. The largest entry of each tile's
    ``tx_irs`` is 1, and a dead tile gets zeros in both.

    Raises:
        Refused: with the residual, if some tile's K x N matrix is not of rank one.
    """
    if not np.isfinite(cascade).all():
        raise Refused("cascade: expected finite values (no NaN or Inf)")
    tx_irs, irs_user, residual = map(np.concatenate, zip(*_factored(cascade), strict=True))
    if residual.max() > TOLERANCE:
        draw, user, tile = np.unravel_index(residual.argmax(), residual.shape)
        remedy = (
            f"All but its {row} row do. If that is the direct link, say {option(direct_row=row)}"
            if (row := likely_direct_row(cascade[draw, None]))
            else "Check its axes, and direct_row if one row is the direct link; "
            "noisy estimates of a cascade do not factor"
        )
        raise Refused(
            "cascade: does not factor as irs_user[k, m] * tx_irs[m, n]. The relative residual is "
            f"{residual.max():.2e} at draw {draw}, user {user}, tile {tile} (from 0), and rounding "
            f"explains {TOLERANCE:g}. {remedy}"
        )
    return tx_irs.astype(cascade.dtype), irs_user.astype(cascade.dtype)


def factors(cascade: np.ndarray, direct_row: str | None = None) -> bool:
    """Whether every row of ``cascade`` [B, K, M, N] but ``direct_row`` is a tile's product."""
    tiles = cascade if direct_row is None else split_off_direct(cascade, direct_row)[1]
    if tiles.size == 0 or not np.isfinite(tiles).all():
        return False
    return all(residual.max() <= TOLERANCE for *_, residual in _factored(tiles))


def likely_direct_row(cascade: np.ndarray) -> str | None:
    """``"first"`` or ``"last"``, if that row alone keeps ``cascade`` from factoring."""
    if factors(cascade):
        return None
    return next((row for row in DIRECT_ROWS if factors(cascade, row)), None)


def _factored(cascade: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """``tx_irs``, ``irs_user`` and the residual, a few draws at a time, to spare memory."""
    step = max(1, _PIECE_ENTRIES // cascade[0].size)
    for piece in np.split(cascade, range(step, len(cascade), step)):
        # Each user at a scale of one: nothing overflows, and a weak user counts like a strong one.
        scale = _or_one(abs(piece).max((2, 3), keepdims=True))
        rows = piece.astype(np.complex128) / scale
        strongest = abs(rows).max(3, keepdims=True).argmax(1, keepdims=True)
        feed = np.take_along_axis(rows, strongest, 1)
        feed = feed / _or_one(np.take_along_axis(feed, abs(feed).argmax(3, keepdims=True), 3))
        energy = _or_one((abs(feed) ** 2).sum(3, keepdims=True))
        gains = (rows * feed.conj()).sum(3, keepdims=True) / energy
        residual = np.linalg.norm(rows - gains * feed, axis=3)
        residual /= _or_one(np.linalg.norm(rows, axis=3).max(2, keepdims=True))
        yield feed[:, 0], (gains * scale)[..., 0], residual


def _or_one(divisor: np.ndarray) -> np.ndarray:
    return np.where(divisor == 0, 1, divisor)
