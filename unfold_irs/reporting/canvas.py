"""Figures at the size of one or two columns of a paper."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from unfold_irs.reporting.labels import Maths, for_figure, own_title
from unfold_irs.reporting.legend import Detail, legend_of
from unfold_irs.results.study import Cell, Study

RC: dict[Any, Any] = {
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # spares Matplotlib a slow search for the title's place
    "legend.fontsize": 8,
    "legend.title_fontsize": 7,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markeredgewidth": 0.8,
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_COLUMN_INCHES, _PAGE_INCHES = 3.5, 7.16
_LEGEND_LINE_INCHES = 0.165
_LABEL_CHARACTERS = 40


class Canvas:
    """A grid of panels with one legend below them.

    Args:
        strip: the height in inches of a low panel under each, with the same x axis; 0 for none.
        details: what the legend adds to labels, beside the start.
    """

    def __init__(
        self,
        study: Study,
        titles: list[str],
        styles: dict[str, dict[str, Any]],
        columns: int | None = None,
        height: float = 2.4,
        *,
        strip: float = 0.0,
        share_y: bool = False,
        details: Sequence[Detail] = (),
    ) -> None:
        self.study, self.styles, self.details = study, styles, details
        columns = columns or (len(titles) if len(titles) <= 3 else 2 if len(titles) == 4 else 3)
        rows, heights = math.ceil(len(titles) / columns), [height, strip] if strip else [height]
        size = (_COLUMN_INCHES if columns == 1 else _PAGE_INCHES, sum(heights) * rows)
        self.figure = Figure(size, layout="constrained")
        grid = self.figure.add_gridspec(len(heights) * rows, columns, height_ratios=heights * rows)
        self.panels: list[Axes] = []
        self.strips: dict[Axes, Axes] = {}
        self.methods: dict[str, None] = {}  #: those drawn, in order
        for number, title in enumerate(titles):
            row, column = divmod(number, columns)
            shared = self.panels[0] if share_y and self.panels else None
            panel = self.figure.add_subplot(grid[len(heights) * row, column], sharey=shared)
            panel.set_title(for_figure(title))
            self.panels.append(panel)
            if strip:
                self.strips[panel] = self.figure.add_subplot(
                    grid[2 * row + 1, column], sharex=panel
                )
                panel.tick_params(labelbottom=False)

    def lowest(self, panel: Axes) -> Axes:
        """Where the x axis of ``panel`` is labelled."""
        return self.strips.get(panel, panel)

    def title(self, name: str, usual: str) -> str:
        """The axis label for the setting or quantity ``name``: the user's, or else ``usual``."""
        return for_figure(own_title(self.study, name, usual))

    def draw(
        self, panel: Axes, cell: Cell, x: Iterable[Any], y: Iterable[Any], **changes: Any
    ) -> Line2D:
        """A line in the style of ``cell``'s method."""
        self.methods[cell.method] = None
        return panel.plot(list(x), list(y), **self.styles[cell.method] | changes)[0]

    def finish(self) -> Figure:
        """Add the legend, and room for it."""
        width, height = self.figure.get_size_inches()
        drawn = [cell for cell in self.study.cells if cell.method in self.methods]
        legend = legend_of(drawn, self.details)
        labels = [
            text if isinstance(text, Maths) else textwrap.fill(text, _LABEL_CHARACTERS)
            for text in (legend.labels[method] for method in self.methods)
        ]
        longest = max(_width(line) for label in labels for line in label.split("\n"))
        columns = max(1, min(len(labels), int(width / (0.45 + 0.048 * longest))))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))  # equally long ones
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
        self.figure.set_size_inches(
            width, height + _LEGEND_LINE_INCHES * (lines + bool(legend.note))
        )
        handles = [Line2D([], [], **self.styles[method]) for method in self.methods]
        self.figure.legend(
            handles,
            list(map(for_figure, labels)),
            loc="outside lower center",
            ncols=columns,
            title=for_figure(legend.note) or None,
            frameon=False,
            columnspacing=1.0,
            labelspacing=0.3,
        )
        return self.figure


def logarithmic(panel: Axes, which: str) -> None:
    """Make the ``"x"`` or ``"y"`` axis logarithmic, with plain numbers at its ticks."""
    panel.set(**{f"{which}scale": "log"})
    axis = panel.xaxis if which == "x" else panel.yaxis
    low, high = axis.get_view_interval()
    if high / low < 30:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 3 else range(1, 10)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _width(text: str) -> int:
    """In Latin letters."""
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in text)
