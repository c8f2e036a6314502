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
from unfold_irs.reporting.canvas import RC
from unfold_irs.reporting.compact import compact_tables
from unfold_irs.reporting.figures import VIEWS
from unfold_irs.reporting.fonts import families_for
from unfold_irs.reporting.labels import with_minus
from unfold_irs.reporting.latex import latex
from unfold_irs.reporting.notices import study_notices
from unfold_irs.reporting.spreadsheets import write_spreadsheets
from unfold_irs.reporting.style import Styles, shown_methods, styles
from unfold_irs.reporting.tables import study_tables
from unfold_irs.results.study import Study

_DOTS_PER_INCH, _MOST_DOTS = 300, 2150  # a figure wider than a page would be shrunk to it
_FORMATS: dict[str, dict[str, Any]] = {"pdf": {}, "png": {"pil_kwargs": {"compress_level": 3}}}
_LATEX_NOTE = "% Needs \\usepackage{booktabs}; labels in other scripts need XeLaTeX or LuaLaTeX."


def write_report(studies: list[Study], folder: Path, title: str) -> None:
    """Write or rewrite the files that present ``studies``."""
    write_spreadsheets(studies, folder)
    own = {
        name for x in studies for record in x.records for name in record["config"]["custom"] or ()
    }
    look = styles((cell.method for study in studies for cell in study.cells), own)
    sections = []
    for number, study in enumerate(studies, 1):
        stem = study.name if re.fullmatch(r"\w{1,80}", study.name) else f"study-{number}"
        prefix = f"{stem}-" if len(studies) > 1 else ""
        records = [yaml.safe_dump(x, sort_keys=False, allow_unicode=True) for x in study.records]
        sections.append(
            {
                "title": study.config["title"],
                "tables": study_tables(study),
                "figures": _write_figures(study, look, folder / "figures", prefix),
                "notices": study_notices(study),
                "records": records,
            }
        )
    tables = (latex(table) for section in sections for table in section["tables"])
    _write_text(folder / "table.tex", "\n".join([_LATEX_NOTE, *tables]))
    tables = (latex(table) for study in studies for table in compact_tables(study))
    _write_text(folder / "compact.tex", "\n".join([_LATEX_NOTE, *tables]))
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.filters["minus"] = with_minus
    template = environment.get_template("report.html.jinja")
    first = studies[0].records[0]
    _write_text(folder / "report.html", template.render(title=title, sections=sections, run=first))


def _write_figures(study: Study, look: Styles, folder: Path, prefix: str) -> list[dict[str, Any]]:
    if not study.config["figures"]:
        return []
    study, families = _in_figures(study), _families(study)
    drawn = []
    with matplotlib.rc_context(RC | {"font.family": families}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `_families` has said so, once
        for name in study.config["figures"] if study.cells else ():
            if (figure := VIEWS[name](study, look)) is not None:
                path = _save(figure, folder, f"{prefix}{name}")
                drawn.append(
                    {
                        "caption": _caption(name, study),
                        "file": path.stem,
                        "inches": figure.get_figwidth(),
                        "png": base64.b64encode(path.read_bytes()).decode(),
                    }
                )
    return drawn


def _caption(name: str, study: Study) -> str:
    general, _, about_targets = (inspect.getdoc(VIEWS[name]) or "").partition("\n\n")
    has_targets = any(cell.goal.has_targets for cell in study.cells)
    return f"{general} {about_targets * has_targets}".strip()


def _in_figures(study: Study) -> Study:
    """``study`` with the methods that figures show. The others are named in its remarks."""
    labels = {cell.method: cell.facts["label"] for cell in study.cells}
    shown = shown_methods(labels, study.config["figure_methods"])
    if hidden := [label for name, label in labels.items() if name not in shown]:
        study.remarks.append(
            f"The figures leave out {'; '.join(hidden)}. figure_methods=all shows every method."
        )
    return replace(study, cells=[cell for cell in study.cells if cell.method in shown])


def _families(study: Study) -> list[str]:
    """Fonts for the user's texts. Characters that have none are named in the study's remarks."""
    texts = (
        (x.facts["label"], x.point, x.facts["goal"], x.facts["steps"][:1]) for x in study.cells
    )
    families, lacking = families_for(map(str, (*texts, study.config["axis_labels"])))
    if lacking:
        study.remarks.append(f"No installed font has {lacking}, so the figures show boxes there.")
    return families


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
