"""Tables for a paper."""

from unfold_irs.reporting.labels import MATHS, Maths, with_minus
from unfold_irs.reporting.tables import Table

_PREAMBLE = "% Needs \\usepackage{booktabs}; labels in other scripts need XeLaTeX or LuaLaTeX."
_FLOAT = r"""\begin{%(kind)s}[t]
\centering\footnotesize\setlength{\tabcolsep}{4pt}
\caption{%(caption)s}
\sbox0{\begin{tabular}{%(alignment)s}
\toprule
%(header)s
\midrule
%(body)s
\bottomrule
\end{tabular}}
\ifdefined\resizebox\ifdim\wd0>\linewidth
\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0
\end{%(kind)s}
"""
_ROWS_PER_PAGE, _COLUMN_CHARACTERS = 50, 50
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
            floats.append(_float(table, first, last))
            first = last
    return "\n".join(floats)


def _float(table: Table, first: int, last: int) -> str:
    """Those rows, two columns wide, or one for an untitled table that fits."""
    rows, caption = table.rows[first:last], "Continued." if first else table.caption
    header, *body = (" & ".join(map(for_latex, row)) + r" \\" for row in (table.header, *rows))
    rules = [r"\midrule " * (i > first and i in table.breaks) for i in range(first, last)]
    if table.headed:
        left, heading = len(table.header) - table.headed, for_latex(table.heading)
        above = "& " * left + rf"\multicolumn{{{table.headed}}}{{c}}{{{heading}}} \\"
        header = "\n".join([above, rf"\cmidrule(l){{{left + 1}-{len(table.header)}}}", header])
    width = sum(max(map(len, column)) for column in zip(table.header, *rows, strict=True))
    return _FLOAT % {
        "kind": "table*" if table.title or width > _COLUMN_CHARACTERS else "table",
        "caption": ". ".join(map(for_latex, filter(None, (table.title, caption)))),
        "alignment": "".join("l" if is_text else "r" for is_text in table.is_text),
        "header": header,
        "body": "\n".join(rule + line for rule, line in zip(rules, body, strict=False)),
    }
