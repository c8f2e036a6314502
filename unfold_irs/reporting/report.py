"""Everything that is drawn from saved results: CSV, LaTeX, figures and the page."""

import base64
import inspect
import re
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import yaml

from unfold_irs.core.saving import atomically
from unfold_irs.files.results import Study
from unfold_irs.reporting.canvas import RC
from unfold_irs.reporting.figures import VIEWS, Styles
from unfold_irs.reporting.spreadsheets import write_spreadsheets
from unfold_irs.reporting.style import styles
from unfold_irs.reporting.tables import latex, study_tables

#: What a run writes beside its record.
OUTPUTS = (
    *("summary.csv", "instances.csv", "curves.csv", "steps.csv", "table.tex", "report.html"),
    *("figures", "chunks", "solutions"),
)
_DOTS_PER_INCH = 300


def write_report(studies: list[Study], folder: Path, title: str) -> None:
    """Write or rewrite the files that present ``studies``."""
    write_spreadsheets(studies, folder)
    look = styles(cell.method for study in studies for cell in study.cells)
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
                "notices": study.notices,
                "records": records,
            }
        )
    tables = (latex(table) for section in sections for table in section["tables"])
    _write_text(folder / "table.tex", "\n".join(["% Needs \\usepackage{booktabs}.", *tables]))
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html.jinja")
    first = studies[0].records[0]
    _write_text(folder / "report.html", template.render(title=title, sections=sections, run=first))


def _write_figures(study: Study, look: Styles, folder: Path, prefix: str) -> list[dict[str, Any]]:
    drawn = []
    with matplotlib.rc_context(RC):
        for name in study.config["figures"]:
            figure = VIEWS[name](study, look)
            if figure is None:
                continue
            for suffix in ("pdf", "png"):
                path = folder / f"{prefix}{name}.{suffix}"
                with atomically(path) as temporary:
                    figure.savefig(temporary, dpi=_DOTS_PER_INCH)
            drawn.append(
                {
                    "caption": inspect.getdoc(VIEWS[name]),
                    "file": path.stem,
                    "inches": figure.get_figwidth(),
                    "png": base64.b64encode(path.read_bytes()).decode(),
                }
            )
    return drawn


def _write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, "utf-8")
