"""Tables for a paper."""

from unfold_irs.reporting.labels import for_latex
from unfold_irs.reporting.tables import Table

_ROWS_PER_PAGE = 50
_COLUMN_CHARACTERS = 50


def latex(table: Table) -> str:
    """A float for each page of ``table``: two columns wide, or one for an untitled one that fits.

    It needs the booktabs package. With graphicx loaded, a table wider than the page shrinks.
    """
    floats, first = [], 0
    while first < len(table.rows):
        last = first + _ROWS_PER_PAGE
        if last < len(table.rows):
            last = max((i for i in table.breaks if first < i <= last), default=last)
        page = table._replace(
            caption="Continued." if first else table.caption,
            rows=table.rows[first:last],
            breaks={i - first for i in table.breaks if i > first},
        )
        floats.append(_latex_float(page))
        first = last
    return "\n".join(floats)


def _latex_float(table: Table) -> str:
    def line(texts: list[str]) -> str:
        return " & ".join(map(for_latex, texts)) + r" \\"

    alignment = "".join("l" if text else "r" for text in table.is_text)
    body = [
        (r"\midrule " if i in table.breaks else "") + line(row) for i, row in enumerate(table.rows)
    ]
    widths = (max(map(len, column)) for column in zip(table.header, *table.rows, strict=True))
    is_narrow = not table.title and max(sum(widths), len(table.caption)) <= _COLUMN_CHARACTERS
    kind = "table" if is_narrow else "table*"
    caption = ". ".join(map(for_latex, filter(None, (table.title, table.caption))))
    first, last = len(table.header) - table.headed + 1, len(table.header)
    heading = [
        "& " * (first - 1)
        + rf"\multicolumn{{{table.headed}}}{{c}}{{{for_latex(table.heading)}}} \\",
        rf"\cmidrule(l){{{first}-{last}}}",
    ]
    return "\n".join(
        [
            rf"\begin{{{kind}}}[t]",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{caption}}}",
            rf"\sbox0{{\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            *(heading if table.headed else ()),
            line(table.header),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth",
            r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0",
            rf"\end{{{kind}}}",
            "",
        ]
    )
