"""Every private name of torch that the package uses, each with a way on if a release drops it."""

import ctypes
import importlib
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def private(module: str, name: str, default: Any = None) -> Any:
    """``module.name``, or ``default`` if this release of torch has none."""
    try:
        return getattr(importlib.import_module(module), name, default)
    except ImportError:
        return default


_is_wrapped = private("torch._C._functorch", "is_functorch_wrapped_tensor", lambda _: False)
_unwrapped = private("torch._C._functorch", "get_unwrapped")
_forward_ad = torch.autograd.forward_ad


def _unwrap_fully(tensor: Tensor) -> Tensor:
    while _is_wrapped(tensor):
        tensor = _unwrapped(tensor)
    return tensor


#: A tensor without the wrappers of ``torch.func``. Torch has its own from 2.7 on.
unwrap: Callable[[Tensor], Tensor] = getattr(torch.func, "debug_unwrap", _unwrap_fully)
#: Whether ``torch.func`` is at work. If torch cannot say, yes: the definition is always right.
in_func_transform: Callable[[], bool] = private(
    "torch._C", "_are_functorch_transforms_active", lambda: True
)
#: The number of dispatch modes that watch operators, such as those of fake tensors.
dispatch_modes: Callable[[], int] = private("torch._C", "_len_torch_dispatch_stack", lambda: 1)
#: Whether ``torch.jit.trace`` is at work; its public form takes longer.
is_tracing: Callable[[], bool] = private("torch._C", "_is_tracing", torch.jit.is_tracing)
#: Whether a tensor stands for a batch of gradients, as in ``jacobian(vectorize=True)``.
is_batch_of_gradients: Callable[[Tensor], bool] = private(
    "torch._C._functorch", "is_legacy_batchedtensor", lambda _: True
)


def as_list(tensor: Tensor) -> list[Any]:
    """``tensor.tolist()``, also under ``torch.func``, where that fails in torch 2.6."""
    try:
        return tensor.tolist()
    except RuntimeError:
        return [as_list(x) if x.ndim else unwrap(x).item() for x in unwrap(tensor)]


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents. If torch cannot say, yes."""
    return getattr(_forward_ad, "_current_level", 0) >= 0


_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [private("torch.nn.modules.module", f"_global{name}", True) for name in _HOOKS]


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling ``module`` may do more than its ``forward``. If torch cannot say, yes."""
    own = vars(module)
    for name in _HOOKS:
        if own.get(name, True):
            return True
    return any(_GLOBAL_HOOKS) or own.get("_compiled_call_impl") is not None


def attribute(module: torch.nn.Module, name: str) -> Any:
    """``getattr`` for a parameter or buffer, which may be None, in a fifth of the time."""
    if name in module._parameters:
        return module._parameters[name]
    return module._buffers[name] if name in module._buffers else getattr(module, name)


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """``function.apply`` for use outside ``torch.func``, without the Python that looks for that."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def versions_of(tensors: list[Tensor]) -> list[int]:
    """For each, a count of the changes in place. Tensors from inference mode keep none."""
    return [x._version for x in tensors]


_SOFT_PAUSE = 1
_threads_were_ended = False


def survive_forks() -> None:
    """From now on, end OpenMP's idle threads before a fork; both sides start new ones.

    A child, such as a worker of ``multiprocessing.Pool``, inherits GNU OpenMP's record of torch's
    threads but not the threads, and would wait for them for ever in its first parallel operator.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_threads, after_in_child=_avoid_lost_threads)


def _end_threads() -> None:
    global _threads_were_ended
    # Looked up through torch's library, since a process may hold several OpenMP runtimes.
    pause = getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)
    _threads_were_ended = pause is not None and pause(_SOFT_PAUSE) == 0


def _avoid_lost_threads() -> None:
    if not _threads_were_ended:
        torch.set_num_threads(1)
