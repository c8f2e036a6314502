"""What a weights file says of a layer, and building the layer from that without any import."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from unfold_irs.nn.blueprint import (
    LAYER_TYPES,
    Factory,
    Options,
    build_layer,
    call_behind,
    keywords_of,
    name_of,
)

#: The ``layer`` argument of `load_network`.
Makers = Factory | Iterable[Factory] | Mapping[str, Factory] | None


class MissingLayerError(ValueError):
    """The file is sound, but the caller has not given the code that it was made with."""


class Record(NamedTuple):
    """One distinct layer of a file. Values are as `to_plain` gives them."""

    name: str  #: of its class
    options: Options  #: of its class
    factory: str | None = None  #: the function that made it, if it was not the class
    factory_options: Options | None = None
    unsaved: tuple[str, ...] = ()  #: options that are not plain data
    attributes: Options | None = None  #: to check against, where some options are unknown


def record_of(layer: nn.Module) -> Record:
    """Its options are those of its call, its own account, or its attributes of their names."""
    kind, call = type(layer), call_behind(layer)
    name, attributes = name_of(kind), None
    if call and call.name == name:
        options, call = call.options, None
    elif "constructor_options" in vars(kind):
        options = layer.constructor_options()  # type: ignore[operator]
    else:
        known, takes_any = keywords_of(kind)
        account: Options = getattr(layer, "constructor_options", dict)()
        found = account | _from_plain(_plain_items(vars(layer)))
        options = {key: found[key] for key in known if key in found}
        if takes_any or len(options) < len(known):
            public = {k: v for k, v in vars(layer).items() if k[0] != "_" and k != "training"}
            attributes = _plain_items(public)
    plain = _plain_items(options)
    unsaved = tuple(key for key in options if key not in plain)
    record = Record(name, plain, unsaved=unsaved, attributes=attributes)
    if call is None:
        return record
    return record._replace(factory=call.name, factory_options=_plain_items(call.options))


def rebuild(records: list[Record], layer: Makers) -> list[nn.Module]:
    """A new module for each record, from the built-in classes and those in ``layer``."""
    renamed = dict(layer) if isinstance(layer, Mapping) else {}
    given: Any = list(renamed.values()) if layer is None or renamed else layer
    offered = list(given) if isinstance(given, list | tuple | set) else [given]
    for maker in offered:
        if not callable(maker) or isinstance(maker, nn.Module):
            raise MissingLayerError(f"layer: expected a class or a factory, got {maker!r}")
    makers = [renamed.get(x.name) or _maker_of(x, offered) for x in records]
    for maker in offered:
        if maker not in makers:
            names = ", ".join(dict.fromkeys(record.name for record in records))
            raise MissingLayerError(f"layer: the file has no {name_of(maker)}, only {names}")
    with _OwnRandomStream():
        return [_build(x, make, x.name in renamed) for x, make in zip(records, makers, strict=True)]


def to_plain(value: object) -> object:
    """``value`` for JSON, with tuples marked. Raises TypeError for anything but plain data."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in (bool, int, float, str, type(None)):
        return value
    if isinstance(value, list | tuple):
        items = [to_plain(item) for item in value]
        return items if isinstance(value, list) else {"()": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: to_plain(item) for key, item in value.items()}
    raise TypeError(f"not plain data: {type(value).__name__}")


def _from_plain(options: Options | None) -> Options:
    def restored(mapping: dict[str, Any]) -> object:
        return tuple(mapping["()"]) if mapping.keys() == {"()"} else mapping

    return dict(json.loads(json.dumps(options or {}), object_hook=restored))


def _plain_items(values: Mapping[str, object]) -> Options:
    plain = {}
    for key, value in values.items():
        with suppress(TypeError):
            plain[key] = to_plain(value)
    return plain


def _short(name: str) -> str:
    """A class keeps its weights when its file is renamed or run as a script."""
    return name.rpartition(".")[2]


def _maker_of(record: Record, offered: list[Factory]) -> Factory:
    classes = [x for x in offered if isinstance(x, type)]
    functions = [x for x in offered if not isinstance(x, type)]
    same = [x for x in functions if record.factory and _short(name_of(x)) == _short(record.factory)]
    exact = [x for x in classes if name_of(x) == record.name]
    if record.name in LAYER_TYPES:
        return (same or [LAYER_TYPES[record.name]])[0]
    alike = [x for x in classes if _short(name_of(x)) == _short(record.name)]
    if found := same or exact or alike or functions:
        return found[0]
    got = f"got {', '.join(map(name_of, offered))}" if offered else "a file never causes an import"
    raise MissingLayerError(
        f"layer: these weights need {record.name}; {got}. Pass it, as in "
        f"load_network(path, layer={_short(record.name)}), or layer={record.name} to evaluate.py"
    )


def _build(record: Record, maker: Factory, renamed: bool) -> nn.Module:
    remedy = f"pass a factory that builds it, as in layer=lambda: {_short(record.name)}(...)"
    options = _from_plain(record.options)
    if isinstance(maker, type) and record.unsaved:
        raise MissingLayerError(
            f"layer: the option {record.unsaved[0]} of {record.name} is not plain data; {remedy}"
        )
    if not isinstance(maker, type):
        known, takes_any = keywords_of(maker)
        options = _from_plain(record.factory_options) if record.factory else options
        options = {key: value for key, value in options.items() if takes_any or key in known}
    try:
        layer = build_layer(maker, options)
    except TypeError as error:
        if record.name in LAYER_TYPES:
            raise
        raise MissingLayerError(f"layer: cannot build {record.name} ({error}); {remedy}") from None
    if not renamed and _short(name_of(type(layer))) != _short(record.name):
        raise MissingLayerError(f"layer: expected {record.name}, got {name_of(type(layer))}")
    now = _plain_items(vars(layer))
    for key, saved in (record.attributes or {}).items():
        if now.get(key, saved) != saved:
            warnings.warn(
                f"layer: {record.name}.{key} was {saved!r} when saved, and is {now[key]!r} now; "
                f"if an option sets it, {remedy}",
                stacklevel=2,
            )
    return layer


_SAMPLERS = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial", "poisson"),
    *("uniform_", "normal_", "bernoulli_", "random_", "exponential_", "log_normal_", "cauchy_"),
}
#: Older releases of torch give these no generator.
_FILLERS = {"rand_like": "uniform_", "randn_like": "normal_"}


class _OwnRandomStream(TorchFunctionMode):
    """Within it, and in this thread, first weights on the CPU come from a generator of its own.

    Saving and restoring the global one would make other threads repeat their draws.
    """

    def __init__(self) -> None:
        super().__init__()
        self._generator = torch.Generator()

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        draws = name in _SAMPLERS or name in _FILLERS or "generator" in kwargs
        if not draws or kwargs.get("generator") is not None or not _is_on_cpu(args, kwargs):
            return function(*args, **kwargs)
        if name in _FILLERS:
            wants_gradient = kwargs.pop("requires_grad", False)
            kwargs.pop("generator", None)
            fill = getattr(torch.empty_like(*args, **kwargs), _FILLERS[name])
            return fill(generator=self._generator).requires_grad_(wants_gradient)
        return function(*args, **kwargs | {"generator": self._generator})


def _is_on_cpu(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    devices = [x.device for x in (*args, *kwargs.values()) if isinstance(x, torch.Tensor)]
    device = kwargs.get("device") or (devices[0] if devices else torch.get_default_device())
    return torch.device(device).type == "cpu"
