"""Building layers without drawing from torch's global generator."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_SAMPLERS = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "multinomial", "poisson"),
    *("uniform_", "normal_", "bernoulli_", "random_", "exponential_", "log_normal_", "cauchy_"),
}


class OwnRandomStream(TorchFunctionMode):
    """Within it, and in this thread, first weights come from a generator of its own.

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
        if name in ("rand_like", "randn_like"):  # which older releases give no generator
            blank = torch.empty_like(*args, **{k: kwargs[k] for k in kwargs if k != "generator"})
            fill = blank.uniform_ if name == "rand_like" else blank.normal_
            return fill(generator=kwargs.get("generator") or self._generator)
        if (name in _SAMPLERS or "generator" in kwargs) and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self._generator}
        return function(*args, **kwargs)
