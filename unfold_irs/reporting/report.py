"""Everything that is drawn from saved results: CSV, LaTeX, figures and the page."""

import base64
import inspect
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import yaml
from matplotlib.figure import Figure

from unfold_irs.core.saving import atomically
from unfold_irs.reporting.figures import FIGURES
from unfold_irs.reporting.labels import with_minus
from unfold_irs.reporting.latex import latex
from unfold_irs.reporting.notices import conditions, labels_of, study_notices
from unfold_irs.reporting.spreadsheets import write_spreadsheets
from unfold_irs.reporting.style import RC, Styles, families_for, shown_methods, styles
from unfold_irs.reporting.tables import compact_tables, study_tables
from unfold_irs.results.study import Study

_DOTS_PER_INCH, _MOST_DOTS = 300, 2150  # a figure wider than a page would be shrunk to it
_FORMATS: dict[str, dict[str, Any]] = {"pdf": {}, "png": {"pil_kwargs": {"compress_level": 3}}}


def write_report(studies: list[Study], folder: Path, title: str) -> None:
    """Write or rewrite the files that present ``studies``. Figures may add to their notices."""
    write_spreadsheets(studies, folder)
    own = {name for x in studies for run in x.records for name in run["config"]["custom"] or ()}
    by_method = styles((result.method for study in studies for result in study.results), own)
    sections = []
    for number, study in enumerate(studies, 1):
        stem = study.name if re.fullmatch(r"\w{1,80}", study.name) else f"study-{number}"
        prefix = f"{stem}-" if len(studies) > 1 else ""
        records = [yaml.safe_dump(x, sort_keys=False, allow_unicode=True) for x in study.records]
        sections.append(
            {
                "title": study.config["title"],
                "tables": study_tables(study),
                "figures": _write_figures(study, by_method, folder / "figures", prefix),
                "notices": study_notices(study),
                "records": records,
            }
        )
    _write_text(folder / "table.tex", latex(*(x for each in sections for x in each["tables"])))
    _write_text(folder / "compact.tex", latex(*(x for y in studies for x in compact_tables(y))))
    template = Path(__file__).with_name("report.html.jinja").read_text("utf-8")
    values = {"title": title, "sections": sections, "run": studies[0].records[0]}
    page = jinja2.Template(template, autoescape=True).render(values, with_minus=with_minus)
    _write_text(folder / "report.html", page)


def _write_figures(study: Study, styles: Styles, folder: Path, prefix: str) -> list[dict[str, Any]]:
    if not study.config["figures"]:
        return []
    shown = shown_methods((x.method for x in study.results), study.config["figure_methods"])
    if hidden := [result for result in study.results if result.method not in shown]:
        study.notices.append(
            f"The figures leave out {labels_of(hidden)}. figure_methods=all shows every method."
        )
    study = replace(study, results=[x for x in study.results if x.method in shown])
    texts = [(x.label, x.point, x.goal, x.steps[:1]) for x in study.results]
    families, lacking = families_for(
        map(str, (*texts, study.config["axis_labels"], study.config["quoted"]))
    )
    if lacking:
        study.notices.append(f"No installed font has {lacking}, so the figures show boxes there.")
    drawn = []
    with matplotlib.rc_context(RC | {"font.family": families}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # said once, above
        for name in study.config["figures"] if study.results else ():
            if (figure := FIGURES[name](study, styles)) is not None:
                path = _save(figure, folder, f"{prefix}{name}")
                png = base64.b64encode(path.read_bytes()).decode()
                about = {"caption": _caption(name, study), "inches": figure.get_figwidth()}
                drawn.append(about | {"file": path.stem, "png": png})
    return drawn


def _caption(name: str, study: Study) -> str:
    general, _, about_targets = (inspect.getdoc(FIGURES[name]) or "").partition("\n\n")
    has_targets = any(result.goal.has_targets for result in study.results)
    sentences = [general, *[about_targets] * has_targets, conditions(study)]
    if name == "rate_vs_sweep" and (quoted := study.config["quoted"] or {}).get("axis"):
        sentences.append(f"Published values are quoted, not run here: {quoted['source']}")
    return " ".join(sentences)


def _save(figure: Figure, folder: Path, stem: str) -> Path:
    """Write the PDF and the PNG, and return the path of the latter."""
    # Laid out once here, or each file would be drawn twice.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    dpi = min(_DOTS_PER_INCH, _MOST_DOTS / figure.get_figwidth())
    for suffix, options in _FORMATS.items():
        path = folder / f"{stem}.{suffix}"
        with atomically(path) as temporary:
            figure.savefig(temporary, dpi=dpi, **options)
    return path


def _write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, "utf-8")
