"""The fixed split of a user's file, shared by training and evaluation."""

import hashlib

from unfold_irs.channels.seeding import SPLITS
from unfold_irs.core.checks import require_choice, require_positive
from unfold_irs.core.problem import Problem


def split_indices(count: int, split: str, held_out: float) -> range:
    """The draws of ``split``: training first, then validation, then test, in file order.

    Validation and test each take the share ``held_out``, and at least one instance.
    """
    require_choice("data.split", split, SPLITS)
    size = max(1, round(count * require_positive("data.held_out", held_out)))
    training = count - 2 * size
    if training < 1:
        raise ValueError(
            f"data.held_out: {held_out} of {count} instances, once for validation and once for "
            "test, leaves none to train on"
        )
    return {
        "train": range(training),
        "validation": range(training, training + size),
        "test": range(training + size, count),
    }[split]


def fingerprint(problem: Problem) -> str:
    """A hash of the channels, by which a file is recognised under any name."""
    digest = hashlib.sha256()
    for channel in (problem.direct, problem.tx_irs, problem.irs_user):
        digest.update(channel.detach().cpu().numpy().data)
    return digest.hexdigest()[:16]
