"""Writing files so that a reader never sees half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path with the same suffix, and move it to ``path`` on success.

    Raises:
        OSError: with ``path`` as its file name, if writing fails. An older file stays whole.
    """
    final = Path(path)
    temporary = final.with_name(f".{uuid.uuid4().hex}.partial{final.suffix}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(final)
    except OSError as error:
        reason = (error.strerror or str(error)).replace(temporary.name, final.name)
        if error.errno is None:
            raise OSError(f"{final}: could not be written ({reason})") from error
        raise OSError(error.errno, f"could not write ({reason})", str(final)) from error
    finally:
        with suppress(OSError):  # it would hide the error above
            temporary.unlink()


def require_format(path: object, kind: str, found: object, supported: int | range) -> int:
    """Return a file's format version; refuse one that is missing, unknown or too new.

    Args:
        supported: the versions that can be read. A number stands for all from 1 up to it.
    """
    versions = range(1, supported + 1) if isinstance(supported, int) else supported
    if str(found) in map(str, versions):
        return int(str(found))
    if found is None:
        raise ValueError(f"{path}: not an unfold_irs {kind} file (it has no format version)")
    oldest, newest = versions[0], versions[-1]
    readable = f"version {newest}" if oldest == newest else f"versions {oldest} to {newest}"
    newer = str(found).isdecimal() and int(str(found)) > newest
    raise ValueError(
        f"{path}: {kind} format version {found!r}, but this release reads {readable}"
        + ("; upgrade unfold_irs" if newer else "")
    )
