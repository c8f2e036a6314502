"""How torch takes a `Problem` apart and puts it together: pytrees and collation.

The leaves are the tensors that can be differentiated. The groups and the goal are structure.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.problem_arguments import BATCHED, SETTINGS
from unfold_irs.core.torch_internals import private

_PYTREE = "torch.utils._pytree"


class _Structure(NamedTuple):
    leaves: tuple[str, ...]
    labels: tuple[int, ...] | None
    objective: object
    feasible_set: object
    states: int = 1
    outage: float | None = None


def register() -> None:
    """Make `Problem` and `Point` known to ``torch.func``, ``torch.export`` and ``DataLoader``.

    Torch has no public way to do so. If a release moves one, only that feature is lost.
    """
    if register_node := private(_PYTREE, "register_pytree_node"):
        register_node(
            Problem,
            _flatten,
            _unflatten,
            serialized_type_name="unfold_irs.Problem",
            to_dumpable_context=_dump,
            from_dumpable_context=_load,
            flatten_with_keys_fn=_flatten_with_keys,
        )
    if register_tuple := private(_PYTREE, "_register_namedtuple"):
        register_tuple(Point, serialized_type_name="unfold_irs.Point")
    collators = private("torch.utils.data._utils.collate", "default_collate_fn_map", {})
    collators[Problem] = lambda batch, **_: Problem.cat(batch)


def _flatten(problem: Problem) -> tuple[list[Tensor], _Structure]:
    labels = problem._labels and problem.group_labels
    shared = ("weights",) if labels else ("weights", "groups")  # a compiler has hidden the groups
    leaves = problem._batched() | {name: getattr(problem, name) for name in shared}
    settings = (getattr(problem, name) for name in SETTINGS)
    return list(leaves.values()), _Structure(tuple(leaves), labels, *settings)


def _flatten_with_keys(problem: Problem) -> tuple[list[tuple[Any, Tensor]], _Structure]:
    leaves, structure = _flatten(problem)
    keys = map(private(_PYTREE, "GetAttrKey"), structure.leaves)
    return list(zip(keys, leaves, strict=True)), structure


def _unflatten(leaves: Iterable[object], structure: _Structure) -> Problem:
    """Unchecked, since the leaves may be gradients, stacks or no tensors at all."""
    parts = dict(zip(structure.leaves, leaves, strict=True))
    if structure.labels is not None:
        device = parts["direct"].device if isinstance(parts["direct"], Tensor) else None
        parts["groups"] = torch.tensor(structure.labels, device=device)
    blank = object.__new__(Problem)
    settings = {name: getattr(structure, name) for name in SETTINGS}
    blank._store(**dict.fromkeys(BATCHED), **settings)
    blank._store(extras={}, _labels=structure.labels, _learned={})
    return blank._with(parts)


def _dump(structure: _Structure) -> str:
    if not isinstance(structure.objective, str) or structure.feasible_set is not None:
        raise ValueError(
            "a Problem with your own objective or feasible_set cannot be stored as the input or "
            "output of a program; build it in forward"
        )
    return json.dumps(structure)


def _load(text: str) -> _Structure:
    leaves, labels, *settings = json.loads(text)
    return _Structure(tuple(leaves), labels and tuple(labels), *settings)
