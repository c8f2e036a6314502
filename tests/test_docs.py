import re
from pathlib import Path

import pytest

from tests.files.writers import write_mat5
from tests.helpers import ROOT, call, read_csv
from unfold_irs import Scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    fence = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [
        pytest.param(code, id=page.stem)
        for page in PAGES
        for code in fence.findall(page.read_text("utf-8"))
    ]


@pytest.fixture
def users_files(here):
    problem = Scenario(num_tiles=9).sample(3)
    links = {"Hd": 1e-5 * problem.direct, "G": problem.tx_irs.mT, "Hr": 1e-5 * problem.irs_user}
    write_mat5("mine.mat", {name: link.numpy().T for name, link in links.items()})
    method = "def solve_it(problem, start, rounds):\n    return start\n"
    Path("my_methods.py").write_text(method)


@pytest.mark.parametrize("code", blocks("python"))
def test_python_blocks_run(code, users_files):
    names = {}
    exec(code, names)
    assert len(names["problem"]) > 0


@pytest.mark.parametrize("code", blocks("yaml"))
def test_yaml_blocks_run(code, users_files):
    Path("mine.yaml").write_text(code)
    call(
        "evaluate",
        "config=mine.yaml",
        "draws=2",
        "max_iterations=2",
        "figures=[]",
        "output_dir=out",
    )
    assert all(float(row["sum_rate"]) > 0 for row in read_csv("out/summary.csv"))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
