"""How torch takes a `Problem` apart and puts it together: pytrees and collation.

The leaves are the tensors that can be differentiated. The groups and the goal are structure.
"""

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from unfold_irs.core.problem_arguments import BATCHED, group_tensors

if TYPE_CHECKING:
    from unfold_irs.core.problem import Point, Problem

_SHARED = ("num_users", "num_antennas", "num_tiles", "dtype", "device", "objective", "feasible_set")


class _Structure(NamedTuple):
    leaves: tuple[str, ...]
    labels: tuple[int, ...] | None
    objective: object
    feasible_set: object


def register(problem_type: type["Problem"], point_type: type["Point"]) -> None:
    """Make the two types known to ``torch.func``, ``torch.export`` and ``DataLoader``."""
    pytree.register_pytree_node(
        problem_type,
        _flatten,
        lambda leaves, structure: _unflatten(problem_type, leaves, structure),
        serialized_type_name="unfold_irs.Problem",
        to_dumpable_context=_dump,
        from_dumpable_context=_load,
        flatten_with_keys_fn=_flatten_with_keys,
    )
    pytree._register_namedtuple(point_type, serialized_type_name="unfold_irs.Point")
    default_collate_fn_map[problem_type] = lambda batch, **_: problem_type.cat(batch)


def concatenate(problems: Sequence["Problem"]) -> "Problem":
    """The instances of all ``problems``, which have to agree in all that instances share."""
    first = problems[0]
    for place, other in enumerate(problems):
        if difference := _difference(first, other):
            name, ours, theirs = difference
            raise ValueError(
                f"{name}: expected the same in all problems that are joined, got {ours} in "
                f"problem 0 and {theirs} in problem {place}"
            )
    names = [name for name in BATCHED if getattr(first, name) is not None]
    return first._with({name: torch.cat([getattr(x, name) for x in problems]) for name in names})


def _difference(first: "Problem", other: "Problem") -> tuple[str, object, object] | None:
    for name in _SHARED:
        if getattr(first, name) != getattr(other, name):
            return name, getattr(first, name), getattr(other, name)
    if first._labels != other._labels:
        return "groups", first._labels, other._labels
    if (first.min_rate is None) != (other.min_rate is None):
        ours, theirs = ("none" if x.min_rate is None else "targets" for x in (first, other))
        return "min_rate", f"{ours} (0 asks for nothing)", theirs
    can_compare = first.weights is not other.weights and not torch.compiler.is_compiling()
    if can_compare and not torch.equal(first.weights, other.weights):
        return "weights", first.weights.tolist(), other.weights.tolist()
    return None


def _flatten(problem: "Problem") -> tuple[list[Tensor], _Structure]:
    traced = ("groups", "membership") if problem._labels is None else ()
    names = tuple(x for x in (*BATCHED, "weights", *traced) if getattr(problem, x) is not None)
    structure = _Structure(names, problem._labels, problem.objective, problem.feasible_set)
    return [getattr(problem, name) for name in names], structure


def _flatten_with_keys(
    problem: "Problem",
) -> tuple[list[tuple[pytree.KeyEntry, Tensor]], _Structure]:
    leaves, structure = _flatten(problem)
    return list(zip(map(pytree.GetAttrKey, structure.leaves), leaves, strict=True)), structure


def _unflatten(kind: type["Problem"], leaves: Iterable[object], structure: _Structure) -> "Problem":
    """Unchecked, since the leaves may be gradients, stacks or no tensors at all."""
    parts = dict(zip(structure.leaves, leaves, strict=True))
    if structure.labels is not None:
        device = parts["direct"].device if isinstance(parts["direct"], Tensor) else None
        groups = torch.tensor(structure.labels, device=device)
        parts.update(group_tensors(groups, max(structure.labels) + 1))
    problem = object.__new__(kind)
    problem._store(
        **({"min_rate": None} | parts),
        objective=structure.objective,
        feasible_set=structure.feasible_set,
        _labels=structure.labels,
    )
    return problem


def _dump(structure: _Structure) -> str:
    if not isinstance(structure.objective, str) or structure.feasible_set is not None:
        raise ValueError(
            "a Problem with your own objective or feasible_set cannot be stored as the input or "
            "output of a program; build it in forward"
        )
    return json.dumps(structure)


def _load(text: str) -> _Structure:
    leaves, labels, *goal = json.loads(text)
    return _Structure(tuple(leaves), labels and tuple(labels), *goal)
