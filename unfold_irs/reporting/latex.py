"""Tables for a paper."""

from unfold_irs.reporting.labels import MATHS, Maths, with_minus
from unfold_irs.reporting.tables import Table

_PREAMBLE = "% Needs \\usepackage{booktabs}; labels in other scripts need XeLaTeX or LuaLaTeX."
_ROWS_PER_PAGE = 50
_COLUMN_CHARACTERS = 50
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\n": " ",
    "\r": " ",
}


def for_latex(text: str) -> str:
    """``text`` with all that is not mathematics escaped."""
    if not isinstance(text, Maths):
        return "".join(_LATEX.get(character, character) for character in with_minus(text))
    parts = enumerate(MATHS.split(text))
    return "".join(x if i % 2 else for_latex(x.replace(r"\$", "$")) for i, x in parts)


def latex(*tables: Table) -> str:
    """A float for each page of each table. With graphicx, one wider than the page shrinks."""
    floats = [_PREAMBLE]
    for table in tables:
        first = 0
        while first < len(table.rows):
            last = first + _ROWS_PER_PAGE
            if last < len(table.rows):
                last = max((i for i in table.breaks if first < i <= last), default=last)
            page = table._replace(
                caption="Continued." if first else table.caption,
                rows=table.rows[first:last],
                breaks={i - first for i in table.breaks if i > first},
            )
            floats.append(_float(page))
            first = last
    return "\n".join(floats)


def _float(table: Table) -> str:
    """Two columns wide, or one for an untitled table that fits."""

    def line(texts: list[str]) -> str:
        return " & ".join(map(for_latex, texts)) + r" \\"

    alignment = "".join("l" if text else "r" for text in table.is_text)
    body = [
        (r"\midrule " if i in table.breaks else "") + line(row) for i, row in enumerate(table.rows)
    ]
    widths = (max(map(len, column)) for column in zip(table.header, *table.rows, strict=True))
    is_narrow = not table.title and sum(widths) <= _COLUMN_CHARACTERS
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
