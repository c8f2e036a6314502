"""The surface's pilot patterns, as trained weights record them."""

from typing import Any

import torch
from torch import Tensor

from unfold_irs.core.checks import is_hidden
from unfold_irs.core.problem import Problem

_ROUNDING = 1e-3


def patterns_record(patterns: Tensor, num_users: int) -> dict[str, Any]:
    """The length, the tiles and a checksum of ``patterns`` [T, M].

    Unlike a hash, the checksum survives a change of precision or machine.
    """
    values = patterns.detach().cpu().flatten().to(torch.complex128)
    chirp = torch.exp(1j * torch.arange(len(values), dtype=torch.float64).square())
    return {
        "length": num_users * patterns.shape[0],
        "num_tiles": patterns.shape[1],
        "patterns": round((values @ chirp).real.item(), 4),
    }


def require_trained_patterns(trained: dict[str, Any], problem: Problem) -> None:
    """Refuse ``problem`` unless it has the patterns whose `patterns_record` is ``trained``."""
    wanted = f"pilots.length={trained['length']} on {trained['num_tiles']} tiles"
    patterns = problem.extras.get("patterns")
    if patterns is None:
        raise ValueError(f"pilots: the weights were trained with {wanted}; here are no pilots")
    if is_hidden(patterns):
        return
    here = patterns_record(patterns[0], problem.num_users)
    is_alike = abs(here["patterns"] - trained["patterns"]) < _ROUNDING
    if not is_alike or here["length"] != trained["length"]:
        raise ValueError(
            f"pilots: the weights were trained with the patterns of {wanted}; here are other "
            f"patterns, with pilots.length={here['length']} on {here['num_tiles']} tiles"
        )
