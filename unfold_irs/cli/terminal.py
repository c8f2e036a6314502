"""What every command shows in place of a traceback."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator

from unfold_irs import __version__

VERSION = f"unfold-irs {__version__}"


@contextlib.contextmanager
def short_messages(
    kinds: tuple[type[Exception], ...] = (),
    describe: Callable[[BaseException], str] = str,
    wants_traceback: bool | None = None,
) -> Iterator[None]:
    """Show warnings, and errors of bad input or of the further ``kinds``, as one message each."""
    if wants_traceback is None:
        wants_traceback = traceback_wanted()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may not have every character
    expected: tuple[type[Exception], ...] = (ValueError, OSError, MemoryError, *kinds)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except expected as error:
        if wants_traceback:
            raise
        print(f"error: {describe(error) or type(error).__name__}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def traceback_wanted() -> bool:
    """Whether the user asked for tracebacks."""
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
