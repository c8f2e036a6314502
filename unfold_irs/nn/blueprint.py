"""Building layers, and remembering how, so that a file can say how to build them again."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import nn

from unfold_irs.core.checks import nearest_hint
from unfold_irs.nn.apg_layer import APGLayer
from unfold_irs.nn.scaled_layer import ScaledAPGLayer

Factory = Callable[..., nn.Module]
Options = dict[str, object]

#: The built-in layers, by the names that `UnfoldedAPG`, configs and files know them by.
#: Importing the package adds ``"preconditioned"``.
LAYER_TYPES: dict[str, type[nn.Module]] = {
    "apg": APGLayer,
    "scaled": ScaledAPGLayer,
}
_NOTE = "_built_by"


class Call(NamedTuple):
    """The call that made a layer."""

    name: str
    options: Options


def name_of(factory: Factory) -> str:
    """A built-in layer's short name, or the dotted name of any other class or function."""
    for name, kind in LAYER_TYPES.items():
        if factory is kind:
            return name
    if isinstance(factory, functools.partial):
        return f"partial({name_of(factory.func)})"
    named = factory if hasattr(factory, "__qualname__") else type(factory)
    return f"{named.__module__}.{named.__qualname__}"


def keywords_of(factory: Factory) -> tuple[list[str], bool]:
    """The names that ``factory`` takes, and whether it takes any others."""
    if isinstance(factory, type) and factory.__init__ is nn.Module.__init__:  # type: ignore[misc]
        return [], False
    parameters = inspect.signature(factory).parameters.values()
    named = [x.name for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    return named, any(x.kind is x.VAR_KEYWORD for x in parameters)


def build_layer(factory: Factory, options: Mapping[str, object]) -> nn.Module:
    """``factory(**options)``, with a note of that call on it."""
    name, (known, takes_any) = name_of(factory), keywords_of(factory)
    for key in () if takes_any else options:
        if key not in known:
            hint = nearest_hint(key, known) or f" It takes: {', '.join(known) or 'none'}."
            raise UnknownOptionError(f"{key}: not an option of the layer {name}.{hint}")
    usual = getattr(factory, "stack_options", {})
    options = {key: usual[key] for key in usual if key in known} | dict(options)
    layer = factory(**options)
    if not isinstance(layer, nn.Module):
        raise ValueError(
            f"layer: expected {name} to give a torch module, got {type(layer).__name__}"
        )
    # Modules among the options must not become children of the layer.
    vars(layer).setdefault(_NOTE, Call(name, options))
    return layer


def call_behind(layer: nn.Module) -> Call | None:
    """How `build_layer` made ``layer``, if it did."""
    return vars(layer).get(_NOTE)


class UnknownOptionError(ValueError, TypeError):
    """Bad input, which is also what Python raises for an unknown keyword."""
