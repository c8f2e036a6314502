import html
import re
from pathlib import Path

import matplotlib
import pytest
import yaml

from tests.evaluation.commands import evaluate, refusal
from tests.helpers import ROOT, TINY_EVALUATION, call, read_csv
from unfold_irs.evaluation.sweep import FIELDS, SETTINGS
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.reporting.labels import Maths, fault_in, for_figure, setting_title
from unfold_irs.reporting.latex import for_latex, latex
from unfold_irs.reporting.style import families_for, shown_methods, styles
from unfold_irs.reporting.tables import Table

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
        "min_rate=3",
        "output_dir=out",
    )
    drawn = FIGURES.keys() - {"memory_vs_sweep", "promises_vs_sweep"}  # which need more keys
    assert {path.name for path in Path("out/figures").iterdir()} == {
        f"{name}.{kind}" for name in drawn for kind in ("pdf", "png")
    }
    page = Path("out/report.html").read_text("utf-8")
    assert "<script" not in page and LABEL in html.unescape(page)
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    assert page.count("<img") == len(drawn)
    assert read_csv("out/summary.csv")[0]["label"] == f"'{LABEL}"
    assert r"\input" not in Path("out/table.tex").read_text("utf-8")
    assert LABEL in capsys.readouterr().out
    assert {row["layer"] for row in read_csv("out/steps.csv")} >= {"1", "20"}
    assert len(read_csv("out/curves.csv")) == 4 * 21


def test_a_label_opts_in_to_mathematics():
    label = r"50% of $\alpha_{1}^2$"
    options = (f"presets.apg.label={label}", f"presets.no_irs.label={label}")
    evaluate("methods=[apg,no_irs]", *options, "presets.apg.math=true")
    table = Path("out/table.tex").read_text("utf-8")
    assert r"50\% of $\alpha_{1}^2$ &" in table and r"50\% of \$\textbackslash{}alpha" in table
    assert (for_figure(Maths("$x$")), for_figure("$x$")) == ("$x$", r"\$x\$")
    assert for_latex(Maths(r"\$1 & $x$")) == r"\$1 \& $x$"
    wrong = (r"presets.apg.label=$\alhpa$", "presets.apg.math=true")
    assert "presets.apg.label: cannot set" in refusal(*wrong)


@pytest.mark.parametrize("label", ["$x", r"$\input{a}$", r"$\text{\input a}$", "$x^{$"])
def test_mathematics_that_cannot_be_set_is_found(label):
    assert fault_in(label)


def test_an_installed_font_is_found_for_another_script(monkeypatch):
    # Among Matplotlib's own fonts, only the monospaced one has this sign.
    sign, folder = "\N{APL FUNCTIONAL SYMBOL QUAD JOT}", Path(matplotlib.get_data_path())
    Path("broken.ttf").write_text("no font")
    installed = ["broken.ttf", str(folder / "fonts/ttf/DejaVuSansMono.ttf")]
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", lambda: installed)
    families, lacking = families_for([f"Метод {sign}", "法"])
    assert (families[-1], lacking) == ("DejaVu Sans Mono", "法")


def test_every_setting_has_words():
    for name in (*FIELDS, *SETTINGS):
        title = setting_title(name)
        assert "_" not in title and title[0].isupper() and not fault_in(title)


def test_crowded_figures_drop_variants_and_never_the_users_methods():
    names = [*yaml.safe_load((ROOT / "conf/evaluate.yaml").read_text())["methods"], "mine"]
    shown = shown_methods(names, "auto")
    assert shown[:5] == ["unfolded", "unfolded_deep", "apg", "apg_20_tuned", "mm"]
    assert shown[5:] == ["refined", "preconditioned", "mine"]
    assert shown_methods(names, "all") == names and shown_methods(names, ["mm"]) == ["mm"]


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
