"""Writing files so that a reader never sees half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path with the same suffix, and move it to ``path`` on success."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{uuid.uuid4().hex}.partial{final.suffix}")
    try:
        yield temporary
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


def require_format(path: object, kind: str, found: object, supported: int) -> None:
    """Refuse a file whose format version is missing, unknown or newer than this release's."""
    if str(found) == str(supported):
        return
    if found is None:
        raise ValueError(f"{path}: not an unfold_irs {kind} file (it has no format version)")
    newer = str(found).isdecimal() and int(str(found)) > supported
    raise ValueError(
        f"{path}: {kind} format version {found!r}, but this release reads version {supported}"
        + ("; upgrade unfold_irs" if newer else "")
    )
