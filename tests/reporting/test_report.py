import html
import re
from pathlib import Path

import pytest
import yaml

from tests.helpers import TINY_EVALUATION, call, read_csv
from unfold_irs.evaluation.plan import FIGURES
from unfold_irs.reporting.figures import VIEWS
from unfold_irs.reporting.style import styles
from unfold_irs.reporting.tables import Table, latex

pytestmark = pytest.mark.usefixtures("here")
LABEL = r"=1+1 <script>alert(1)</script> [bold] 50% $\x_{ & \input{a}$"


def test_every_view_is_drawn_and_labels_stay_text(capsys):
    config = {"title": LABEL, "presets": {"apg": {"label": LABEL}}, "sweep": {"power_dbm": [0, 9]}}
    Path("mine.yaml").write_text(yaml.safe_dump(config))
    call(
        "evaluate",
        *TINY_EVALUATION,
        "config=mine.yaml",
        "methods=[apg,unfolded]",
        f"figures=[{','.join(FIGURES)}]",
        "output_dir=out",
    )
    assert {path.name for path in Path("out/figures").iterdir()} == {
        f"{name}.{kind}" for name in VIEWS for kind in ("pdf", "png")
    }
    page = Path("out/report.html").read_text("utf-8")
    assert "<script" not in page and LABEL in html.unescape(page)
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert page.count("<img") == len(VIEWS)
    assert read_csv("out/summary.csv")[0]["label"] == f"'{LABEL}"
    assert r"\input" not in Path("out/table.tex").read_text("utf-8")
    assert LABEL in capsys.readouterr().out
    assert (
        len(read_csv("out/steps.csv")) == 2 * 20 * 3 and len(read_csv("out/curves.csv")) == 4 * 21
    )


def test_latex_escapes_every_special_character():
    text = latex(Table("t", "c", ["Method"], [[r"[a]&%$#_{}~^\<|"]], set()))
    assert (
        r"{[}a]\&\%\$\#\_\{\}\textasciitilde{}\textasciicircum{}"
        r"\textbackslash{}\textless{}\textbar{} \\" in text
    )


@pytest.mark.parametrize(("points", "methods"), [(1, 50), (1, 120), (10, 6), (51, 1), (3, 70)])
def test_long_latex_tables_continue_and_lose_no_row(points, methods):
    rows = [[f"row{i}"] for i in range(points * methods)]
    text = latex(Table("t", "c", ["Method"], rows, set(range(methods, len(rows), methods))))
    pages = [re.findall(r"row\d+", page) for page in text.split(r"\begin{table*}")[1:]]
    assert [[name] for page in pages for name in page] == rows
    assert max(map(len, pages)) <= 50
    assert methods > 50 or all(len(page) % methods == 0 for page in pages)


def test_a_method_keeps_its_look_and_differs_from_the_others_in_grey():
    names = ["refined", "preconditioned", "unfolded", "apg", "apg_random", "mm", "mine", "yours"]
    looks = styles(names)
    assert looks["apg"] == styles(["apg"])["apg"]
    assert len({(x["marker"], x["markerfacecolor"] == "none") for x in looks.values()}) == len(
        names
    )
