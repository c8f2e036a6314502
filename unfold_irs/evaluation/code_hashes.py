"""Hashes of the code behind a result, by which an edit is noticed. Nothing here runs that code."""

import ast
import hashlib
import importlib.util
import site
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

PACKAGE = "unfold_irs"
_ROOT = Path(__file__).resolve().parents[1]
_WITHOUT_EFFECT = ("cli", "reporting", "plotting", "training", "conf")
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_IMPORTERS = ("import_module", "__import__")


def package_digest() -> str:
    """A hash of this package's numerical code and shipped weights."""
    files = sorted(x for pattern in ("*.py", "*.safetensors") for x in _ROOT.rglob(pattern))
    return _digest(x for x in files if x.relative_to(_ROOT).parts[0] not in _WITHOUT_EFFECT)


def source_digests(names: Iterable[str]) -> dict[str, str]:
    """A hash for each module that the dotted ``names`` lead through, this package's aside.

    The user's own modules, those not installed, are followed through their imports, also those
    inside functions. A name that is no module's adds nothing.
    """
    digests: dict[str, str] = {}
    waiting = [(name.replace(":", "."), True) for name in names]
    while waiting:
        name, is_named = waiting.pop()
        for module, file, is_package in _modules_along(name):
            is_own = not any(file.is_relative_to(Path(x).resolve()) for x in _LIBRARIES)
            if module in digests or not (is_own or is_named):
                continue
            digests[module] = _digest([file])
            if is_own:
                package = module if is_package else module.rpartition(".")[0]
                waiting += [(imported, False) for imported in _imports(file, package)]
    return digests


def _modules_along(name: str) -> Iterator[tuple[str, Path, bool]]:
    """For ``a.b.c``, each of a, a.b and a.b.c that is a file, and whether it is a package."""
    parts = name.split(".")
    if parts[0] == PACKAGE or not all(map(str.isidentifier, parts)):
        return
    try:
        spec: ModuleSpec | None = importlib.util.find_spec(parts[0])
    except (ImportError, ValueError):
        return
    for depth in range(1, len(parts) + 1):
        if spec is None:
            return
        below = list(spec.submodule_search_locations or ())
        if spec.origin and Path(spec.origin).is_file():
            yield ".".join(parts[:depth]), Path(spec.origin).resolve(), bool(below)
        spec = PathFinder.find_spec(parts[depth], below) if below and parts[depth:] else None


def _imports(file: Path, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # compiled, or broken; its hash still counts
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(filter(None, (above, node.module)))
            yield from (f"{module}.{alias.name}".removesuffix(".*") for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_IMPORTERS):
            yield from (str(x.value) for x in node.args[:1] if isinstance(x, ast.Constant))


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
