import ast
import graphlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

from tests.helpers import FIXTURES, ROOT, TINY_EVALUATION, TINY_TRAINING, read_csv
from unfold_irs import load_network, save_network, sum_rate

_BELOW_SOLVERS = {"core", "kernels", "nn", "preconditioned"}
_DATA = {"core", "channels", "files", "results", "dataset"}
MAY_IMPORT = {
    "core": set(),
    "kernels": {"core"},
    "channels": {"core"},
    "files": {"core"},
    "results": {"core", "channels"},
    "nn": {"core", "kernels"},
    "preconditioned": _BELOW_SOLVERS,
    "solvers": _BELOW_SOLVERS,
    "training": _DATA | {"nn"},
    "evaluation": _DATA | _BELOW_SOLVERS | {"solvers"},
    "plotting": {"core", "channels"},
    "reporting": _DATA | {"plotting"},
}


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    trees = [
        ast.parse(path.read_text("utf-8")) for path in (ROOT / "unfold_irs" / package).rglob("*.py")
    ]
    modules = {
        node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    }
    assert {x.split(".")[1] for x in modules if x.startswith("unfold_irs.")} <= MAY_IMPORT[
        package
    ] | {package}


def test_no_module_imports_itself_by_any_way_round():
    paths = {
        ".".join(x.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): x
        for x in (ROOT / "unfold_irs").rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                graph[name].add(inner if inner in paths else node.module)
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("unfold_irs.core.problem") < order.index("unfold_irs.core.objectives")


def test_the_dotted_paths_of_earlier_releases_still_import():
    code = (
        "import unfold_irs; from unfold_irs.core.newton_step import Knobs; "
        "from unfold_irs.nn.preconditioned_layer import PreconditionedLayer as Layer; "
        "from unfold_irs.core.rates import sum_rate; assert sum_rate is unfold_irs.sum_rate; "
        "print(unfold_irs.core.newton_step.Knobs is Knobs, Layer is unfold_irs.PreconditionedLayer)"
    )
    assert output_of(sys.executable, "-c", code, cwd=ROOT).split() == ["True", "True"]


def test_objects_that_an_earlier_release_pickled_give_their_old_answers(tmp_path):
    old = torch.load(FIXTURES / "release_0.3" / "objects.pt", weights_only=False)
    problems = [problem.replace(states=1)[:] for problem in old["problems"]]
    for network, rates in zip(old["networks"], old["rates"], strict=True):
        save_network(network, tmp_path / "weights.safetensors")
        for each in (network, load_network(tmp_path / "weights.safetensors")):
            torch.testing.assert_close([sum_rate(x, each(x)) for x in problems], rates)
    drawn = old["scenario"].sample(2, dtype=torch.complex128)
    torch.testing.assert_close(sum_rate(drawn, old["solution"].point), old["solution"].sum_rate)


def test_without_numbas_jit_all_runs_in_torch_and_a_kernel_is_refused():
    code = """
import sys, unfold_irs as u
problem = u.Scenario(num_tiles=4).sample(1)
with u.use_backend("auto"):
    u.sum_rate(problem, u.UnfoldedAPG(1)(problem)).backward()
print(u.solve(problem, "unfolded").backend, "numba" in sys.modules)
try:
    u.solve(problem, "apg", backend="numba")
except ValueError as error:
    print(error)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = output_of(sys.executable, "-c", code, cwd=ROOT, env=environment)
    assert printed.startswith("torch False\nNUMBA_DISABLE_JIT: ")


def pins_in(name):
    lines = (ROOT / name).read_text("utf-8").lower().splitlines()
    return dict(line.split("==") for line in lines if "==" in line)


def test_both_ends_of_every_range_are_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    newest, oldest = pins_in("constraints.txt"), pins_in("constraints-oldest.txt")
    extras = [
        x for name, each in project["optional-dependencies"].items() if name != "dev" for x in each
    ]
    for requirement in map(Requirement, project["dependencies"] + extras):
        (floor,) = (x.version for x in requirement.specifier if x.operator == ">=")
        assert floor.split(".") == oldest[requirement.name].split(".")[:2], requirement
        assert newest[requirement.name] in requirement.specifier, requirement


def test_importing_loads_nothing_heavy():
    loaded = output_of(
        sys.executable, "-c", "import sys, unfold_irs; print(*sys.modules)", cwd=ROOT
    ).split()
    assert not {"lightning", "hydra", "numba", "matplotlib", "scipy", "h5py", "cvxpy"} & set(loaded)


def test_the_wheel_runs_both_commands_outside_the_checkout(here):
    source = here / "source"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "outputs", "build", "*.egg-info"),
    )
    output_of(sys.executable, "-m", "build", "--no-isolation", "--outdir", here / "dist", source)
    shutil.rmtree(source)
    venv.create("clean", symlinks=True)
    (wheel,) = Path("dist").glob("*.whl")
    output_of(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "clean/bin/python",
        "install",
        "--no-deps",
        "--no-index",
        wheel,
    )
    (site,) = Path("clean").glob("lib/python*/site-packages")
    # Borrows the dependencies; an editable install among them is not followed.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    for folder in ("unfold_irs", "conf"):
        expected = {
            x.relative_to(ROOT / folder)
            for x in (ROOT / folder).rglob("*.*")
            if "__pycache__" not in x.parts
        }
        installed = site / "unfold_irs" / ("conf" if folder == "conf" else "")
        assert not [path for path in expected if not (installed / path).exists()]

    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    printed = output_of(
        "clean/bin/unfold-irs-train", *TINY_TRAINING, "training.spread=null", env=environment
    )
    assert "unfold-irs-evaluate weights=" in printed
    options = ("methods=[preconditioned,unfolded]", "backend=torch", "output_dir=out")
    output_of("clean/bin/unfold-irs-evaluate", *TINY_EVALUATION, *options, env=environment)
    assert [row["method"] for row in read_csv("out/summary.csv")] == [
        "preconditioned",
        "unfolded",
        "unfolded_local",
    ]
