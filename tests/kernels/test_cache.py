import ast
import importlib
import multiprocessing
import pkgutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching, config

from unfold_irs import kernels
from unfold_irs.kernels.simd import cache

FILES = {
    "constants.py": "FACTOR = 2.0",
    "unrelated.py": "",
    "between.py": "from own import (\n    constants,\n)\nFACTOR = constants.FACTOR",
    "entry.py": """
from own.between import FACTOR
from unfold_irs.kernels.simd.jit import kernel

@kernel
def scale(values):
    values[0] *= FACTOR
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "own"
    folder.mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    return folder


def fresh_call(dtype="float64"):
    """The result, and whether it took a compilation, as a new process would see them."""
    cache._text.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "own"]:
        del sys.modules[name]
    importlib.import_module("own.unrelated")
    scale, values = importlib.import_module("own.entry").scale, np.ones(1, dtype)
    scale(values)
    return values[0], bool(scale.stats.cache_misses)


def test_a_compile_says_so_once_and_a_cached_call_says_nothing(package, capsys):
    fresh_call()
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and "compiling" in printed.err
    fresh_call()
    assert capsys.readouterr() == ("", "")


def test_only_what_a_kernel_imports_invalidates_it(package):
    assert [fresh_call(), fresh_call()] == [(2, True), (2, False)]
    (package / "unrelated.py").write_text("CHANGED = True")
    assert fresh_call() == (2, False)
    (package / "constants.py").write_text("FACTOR = 3.0")
    assert fresh_call() == (3, True)


def test_every_import_of_the_kernels_is_watched():
    for module in pkgutil.walk_packages(kernels.__path__, "unfold_irs.kernels."):
        tree = ast.parse(Path(importlib.import_module(module.name).__file__).read_text("utf-8"))
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not any(node.level for node in imports), "relative imports are not followed"
        ours = {node.module for node in imports if node.module.startswith("unfold_irs")}
        assert ours <= set(cache.sources_of(module.name))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 2] + bytes(8) + b"damage" + data[len(data) // 2 + 14 :],
    ],
)
def test_a_damaged_cache_is_rebuilt(package, pattern, damage):
    fresh_call()
    (path,) = package.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [fresh_call(), fresh_call()] == [(2, True), (2, False)]


def test_code_under_another_signatures_name_is_not_run(package):
    fresh_call("float32"), fresh_call("float64")
    first, second = package.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [fresh_call("float32"), fresh_call("float64")] == [(2, True), (2, True)]


def test_cold_processes_compile_once(package):
    context = multiprocessing.get_context("fork")
    with context.Pool(3, context.Barrier(3).wait) as pool:
        results = pool.map_async(fresh_call, ["float64"] * 3, chunksize=1).get(120)
    assert sorted(results) == [(2, False), (2, False), (2, True)]


def test_a_read_only_install_uses_what_it_has_and_compiles_the_rest(package, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    fresh_call("float32")
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    monkeypatch.setattr("filelock.FileLock", refuse)
    assert [fresh_call("float32"), fresh_call(), fresh_call()] == [(2, False), (2, True), (2, True)]
