"""Reads a CSV of name, lower, upper and optionally start, as spreadsheets save it."""

import csv
import io
import logging
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ccactors.core.errors import SettingError
from ccactors.core.text import read_text

_HEADINGS = {
    "name": ("name", "names", "variable", "variablename", "parameter", "parametername"),
    "lower": ("lower", "low", "min", "minimum", "lb"),
    "upper": ("upper", "high", "max", "maximum", "ub"),
    "start": ("start", "x0", "initial"),
}
_COLUMNS = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
_DELIMITERS = {",": ".", ";": ",", "\t": ".", "|": "."}  # each with the decimal mark that goes with it


class Variables(NamedTuple):
    names: list[str]
    bounds: list[tuple[float, float]]
    start: list[float] | None


class _Row(NamedTuple):
    place: str
    cells: dict[str, str]


def read_bounds(path: Path) -> Variables:
    """The file's variables. What is wrong or ambiguous gets a `SettingError` that names the row."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise SettingError(f"{path} is a workbook: save the sheet as CSV")
    rows, usual = _table(path)
    if not rows:
        raise SettingError(f"{path} has no variables: give one a row, below the header")
    mark = _decimal_mark(rows, usual)
    has_start = any(row.cells.get("start") for row in rows)
    names: dict[str, None] = {}
    bounds, start = [], []
    for row in rows:
        name = row.cells.get("name", f"x{len(names)}")
        low, high = _number(row, "lower", mark), _number(row, "upper", mark)
        if not name or name in names:
            fault = f"the name {name!r} is used twice" if name else "the name is empty"
            raise SettingError(f"{row.place}: {fault}; give each variable its own")
        if low > high:
            raise SettingError(f"{row.place}: lower {low} is above upper {high}; exchange them")
        names[name] = None
        bounds.append((low, high))
        if has_start:
            start.append(_number(row, "start", mark))
            if not low <= start[-1] <= high:
                raise SettingError(f"{row.place}: start is {start[-1]}; give a value from {low} to {high}")
    sums = [math.fsum(column[:-1]) for column in zip(*bounds, strict=True)]
    if re.match(r"(grand )?total|sum", name, re.IGNORECASE) and all(map(math.isclose, sums, bounds[-1])):
        raise SettingError(f"{row.place}: {name!r} is the sum of the rows above; delete it, or rename it")
    return Variables(list(names), bounds, start or None)


def _column(heading: str) -> str | None:
    """The column that a heading such as "Lower bound (mm)" stands for."""
    plain = unicodedata.normalize("NFKC", heading).casefold()
    return _COLUMNS.get(re.sub(r"[(\[].*|(bound|limit|value)s?|[\W_]", "", plain))


def _table(path: Path) -> tuple[list[_Row], str]:
    """The rows below the header, and the decimal mark that is usual with the file's delimiter."""
    text = re.sub("[\0\x1a\ufeff]", "", read_text(path))  # padding, and marks of an end or a start
    for delimiter, usual in _DELIMITERS.items():
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [[cell.strip() for cell in line] for line in reader]
        except csv.Error as error:
            raise SettingError(f"{path}, row {reader.line_num}: {error}; save it as CSV") from None
        for top, line in enumerate(lines):
            if {"lower", "upper"} <= set(map(_column, line)):
                return _rows(path, lines, top), usual
    raise SettingError(
        f"{path} has no header: begin it with the row name,lower,upper or name,lower,upper,start"
    )


def _rows(path: Path, lines: list[list[str]], top: int) -> list[_Row]:
    header = lines[top]
    columns = [_column(heading) for heading in header]
    for column in _HEADINGS:
        if columns.count(column) > 1:
            raise SettingError(f"{path}, row {top + 1}: several columns could be {column}; keep one")
    if others := [heading for heading, column in zip(header, columns, strict=True) if heading and not column]:
        logging.getLogger("ccactors").warning(
            "ccactors: %s: ignoring the columns %s", path, ", ".join(others)
        )
    width = max(position for position, heading in enumerate(header) if heading) + 1
    rows = []
    for number, line in enumerate(lines[top + 1 :], top + 2):
        if not any(line) or line == header or (line[0].startswith("#") and not any(line[1:])):
            continue
        place = f"{path}, row {number}"
        if any(line[width:]):
            raise SettingError(
                f"{place} has more cells than the header: quote cells with a delimiter, or add a heading"
            )
        cells = zip(columns, line + [""] * width, strict=False)
        rows.append(_Row(place, {column: cell for column, cell in cells if column}))
    return rows


def _parse(cell: str, mark: str) -> float | None:
    """The number in a cell, if `mark` is the decimal mark and the other one may part thousands."""
    text = unicodedata.normalize("NFKC", cell).lstrip("'").replace("−", "-").replace("–", "-")
    gap = "[ '’.]" if mark == "," else "[ '’,]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+"
    if not re.fullmatch(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", text):
        return None
    return float(re.sub(gap, "", text).replace(",", "."))


def _decimal_mark(rows: list[_Row], usual: str) -> str:
    """The mark that some cell proves. With no proof, a cell such as 1,234 must have the usual one."""
    cells = [(row.place, cell) for row in rows for column, cell in row.cells.items() if column != "name"]
    proofs: dict[str, tuple[str, str]] = {}
    doubts = []
    for place, cell in cells:
        point, comma = _parse(cell, "."), _parse(cell, ",")
        if (point is None) != (comma is None):
            proofs.setdefault("," if point is None else ".", (place, cell))
        elif point != comma and usual not in cell:
            doubts.append(
                f"{place}: {cell!r} could be {point} or {comma}; write it with no thousands separator"
            )
    if len(proofs) > 1:
        (_, first), (place, cell) = proofs.values()
        raise SettingError(
            f"{place}: {cell!r} has another decimal mark than {first!r} above; use one throughout"
        )
    if doubts and not proofs:
        raise SettingError(f"{doubts[0]}, or with a fourth decimal")
    return next(iter(proofs), usual)


def _number(row: _Row, column: str, mark: str) -> float:
    cell = row.cells[column]
    number = _parse(cell, mark)
    if number is None or not math.isfinite(number):
        every = " in every row, or in none" if column == "start" else ""
        raise SettingError(
            f"{row.place}: {column} is {repr(cell) if cell else 'empty'}; give a finite number{every}"
        )
    return number
