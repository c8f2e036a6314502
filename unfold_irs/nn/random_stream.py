"""Building layers without drawing from torch's global generator."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_SAMPLERS = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial", "poisson"),
    *("uniform_", "normal_", "bernoulli_", "random_", "exponential_", "log_normal_", "cauchy_"),
}
#: Older releases of torch give these no generator.
_FILLERS = {"rand_like": "uniform_", "randn_like": "normal_"}


class OwnRandomStream(TorchFunctionMode):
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
