"""One matrix as CSV, the ways that MATLAB, NumPy, pandas and spreadsheets write it."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold_irs.files.text import decoded
from unfold_irs.files.variables import Refused, Variable, held

_TYPOGRAPHY = str.maketrans("\u2212\xa0\u202f", "-  ")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#))")  # a spreadsheet's errors begin with # too
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) +(?=[-\d.]|[ij]\b)")
_IMAGINARY_PART = re.compile(r"\*?[ij](?=\)?$)", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _NotNumbers(Refused):
    """A reading fails after ``progress`` cells."""

    def __init__(self, message: str, progress: int) -> None:
        super().__init__(message)
        self.progress = progress


def read_delimited(path: Path) -> Variable:
    """The matrix in the file, without its title, header and row labels."""
    try:
        text = decoded(path.read_bytes(), errors="replace")  # only labels can be other than ASCII
    except UnicodeError:
        raise Refused("truncated, or not UTF-8 text; save it as UTF-8") from None
    lines = [
        (number, line)
        for number, line in enumerate(text.translate(_TYPOGRAPHY).splitlines(), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1])):
        return held(_matrix(lines[1:], declared[1]))
    last = lines[-1][1].strip() if lines else ""
    if sure := [x for x in ";|" if x in last]:
        return held(_matrix(lines, sure[0]))
    separators = [x for x in "\t," if any(x in line for _, line in lines)]
    readings, failures = [], []
    for separator in (*separators, " "):
        try:
            readings.append(_matrix(lines, separator))
        except _NotNumbers as error:
            failures.append(error)
        if readings and separator != ",":  # commas may also be decimal ones
            break
    if not readings:
        raise max(failures, key=lambda error: error.progress)
    if len(readings) > 1 and readings[0].shape != readings[1].shape:
        number, line = lines[-1]
        raise Refused(
            f"ambiguous: {line.strip()!r} in line {number} may have a decimal comma or be two "
            "columns; write decimal points, or a first line sep=; or sep=,"
        )
    return held(readings[0])


def _matrix(lines: list[tuple[int, str]], separator: str) -> np.ndarray:
    rows = _without_labels([_Row(number, _split(line, separator)) for number, line in lines])
    if not rows:
        raise _NotNumbers("text without numbers", 0)
    has_points = any("." in cell for row in rows for cell in row.cells)
    values: list[complex] = []
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
            value = None if has_points and "," in cell else _number(cell)
            if value is None:
                found = f"is {cell[:40]!r}" if cell else "is empty"
                mixed = ", with one kind of decimal mark" * (has_points and "," in cell)
                raise _NotNumbers(
                    f"not a matrix: line {line}, column {column} {found}; expected a number such "
                    f"as 0.5-2i{mixed}",
                    len(values),
                )
            values.append(value)
        if len(cells) != len(rows[0].cells):
            raise _NotNumbers(
                f"not a matrix, or truncated: line {line} has {len(cells)} columns, and line "
                f"{rows[0].line} has {len(rows[0].cells)}",
                len(values),
            )
    matrix = np.array(values).reshape(len(rows), -1)
    is_complex = any(_IMAGINARY_PART.search(cell) for row in rows for cell in row.cells)
    return matrix if is_complex else matrix.real


def _split(line: str, separator: str) -> list[str]:
    line = _SPACED_SIGN.sub(r"\1", line)
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = [
            x.strip() for x in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:  # one huge cell, under the wrong separator
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[_Row]) -> list[_Row]:
    while rows and rows[0].cells[:1] != [""] and all(map(_is_label, rows[0].cells)):
        rows = rows[1:]
    if len(rows) > 1 and (header := rows[0].cells)[:1] == [""]:  # above a column of row names
        if header[1:] and (_counts(header[1:]) or all(map(_is_label, header[1:]))):
            return [_Row(line, cells[1:]) for line, cells in rows[1:]]
    elif len(rows) > 1 and len(header) > 1 and _counts(header) and header[0] == "0":
        below = [cell for row in rows[1:] for cell in row.cells]
        # pandas numbers its columns, and writes complex numbers as Python does.
        if all("j" in cell for cell in below) and any("(" in cell for cell in below):
            return rows[1:]
    if all(len(cells) > 1 and _is_label(cells[0]) for _, cells in rows):
        return [_Row(line, cells[1:]) for line, cells in rows]
    return rows


def _is_label(cell: str) -> bool:
    return not cell or (not re.match(r"[-+(.,#\d]", cell) and _number(cell) is None)


def _counts(cells: list[str]) -> bool:
    return cells in ([str(first + i) for i in range(len(cells))] for first in (0, 1))


def _number(cell: str) -> complex | None:
    # Python takes _ between digits, and a spreadsheet's (1.5) may mean -1.5.
    if "_" in cell or (cell.startswith("(") and not _IMAGINARY_PART.search(cell)):
        return None
    try:
        return complex(_IMAGINARY_PART.sub("j", cell.replace("+-", "-").replace(",", ".")))
    except ValueError:
        return None
