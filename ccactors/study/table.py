"""Tidy tables: one record a row, one value a cell."""

import csv
import io
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

Row = Mapping[str, Any]


def readable(value: object) -> str:
    """A cell for people: three significant digits, whole counts, and a dash for what is undefined."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def _csv_cell(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return None if isinstance(value, float) and math.isnan(value) else value


def _rows(rows: Iterable[Row]) -> tuple[Row, ...]:
    return tuple(rows)


@attrs.frozen(repr=False)
class Table:
    """Rows that map the same column names to strings and numbers."""

    rows: tuple[Row, ...] = attrs.field(converter=_rows)

    @property
    def columns(self) -> list[str]:
        return list(self.rows[0]) if self.rows else []

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, *columns: str) -> "Table":
        return Table({name: row[name] for name in columns} for row in self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write every digit. Undefined cells are empty."""
        buffer = io.StringIO()
        cells = ([_csv_cell(row[name]) for name in self.columns] for row in self)
        csv.writer(buffer, lineterminator="\n").writerows([self.columns, *cells])
        text = buffer.getvalue()
        # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
        Path(path).write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))

    def to_pandas(self) -> Any:
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas, or use to_csv") from None
        return pandas.DataFrame(list(self.rows))

    def __repr__(self) -> str:
        columns = []
        for name in self.columns:
            cells = [name, *(readable(row[name]) for row in self)]
            pad = str.ljust if isinstance(self.rows[0][name], str) else str.rjust
            width = max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
