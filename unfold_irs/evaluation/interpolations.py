"""Keys written with ``${...}``, such as ``error: ${estimation_error}``, along a sweep."""

import copy
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from unfold_irs.evaluation import sweep
from unfold_irs.results.settings import PRESENTATION

#: The keys that have one value for a whole run, whatever they refer to.
_RESOLVED_ONCE = (*PRESENTATION, "name", "sweep", "output_dir", "config", "parts", "redraw")
_PER_POINT = ("presets", "custom", "cases", "scenario", "channels", "pilots", *sweep.POINT_SETTINGS)


class Interpolation(NamedTuple):
    """A key whose value refers to others."""

    path: tuple[Any, ...]
    text: str  #: as the user wrote it
    values: list[Any]  #: at each point of the sweep

    @property
    def key(self) -> str:
        """Its dotted name."""
        return ".".join(map(str, self.path))

    @property
    def is_per_point(self) -> bool:
        """Whether the key can have another value at each point."""
        return self.path[0] in _PER_POINT

    def value_in(self, config: dict[str, Any]) -> Any:
        """What the resolved ``config`` has for this key."""
        return functools.reduce(operator.getitem, self.path, config)


def find_interpolations(
    config: DictConfig, resolved: Callable[[DictConfig], dict[str, Any]]
) -> list[Interpolation]:
    """Those of ``config``. ``resolved`` gives the plain values of a config."""
    texts = _interpolations(OmegaConf.to_container(config), ())
    found = [Interpolation(path, text, []) for path, text in texts if path[0] not in _RESOLVED_ONCE]
    for point in sweep.points_of(sweep.configured_axes(resolved(config))) if found else ():
        at_point = _changed(config, point)
        if sweep.CASE in point:  # whose own values may refer to the axes
            case = sweep.configured_cases(resolved(at_point))[point[sweep.CASE]]
            at_point = _changed(config, case | point)
        settings = resolved(at_point)
        for each in found:
            each.values.append(each.value_in(settings))
    return found


def config_at(
    config: dict[str, Any], interpolations: list[Interpolation], place: int
) -> dict[str, Any]:
    """``config`` with the values that its ``interpolations`` have at point ``place``."""
    config = copy.deepcopy(config) if interpolations else config
    for each in interpolations:
        *sections, name = each.path
        functools.reduce(operator.getitem, sections, config)[name] = each.values[place]
    return config


def _interpolations(node: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], str]]:
    if isinstance(node, dict):
        for name, value in node.items():
            yield from _interpolations(value, (*path, name))
    elif "${" in str(node):
        yield path, str(node)


def _changed(config: DictConfig, changes: dict[str, Any]) -> DictConfig:
    changed = copy.deepcopy(config)
    for name in changes.keys() - {sweep.CASE}:
        OmegaConf.update(changed, sweep.key_of(name), changes[name], merge=False, force_add=True)
    if "power_dbm" in changes and config.data.path is not None:
        changed.data.power_dbm = changes["power_dbm"]
    return changed
