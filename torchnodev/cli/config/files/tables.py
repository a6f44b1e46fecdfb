"""Tables of numbers in text files, as spreadsheets, pandas, NumPy and MATLAB write them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from torchnodev.cli.config.files.content import read_content
from torchnodev.cli.config.text import encoding_of
from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

LABEL_COLUMNS = ("label", "labels", "class", "target")
# The columns in which pandas, R and people write the numbers of the rows.
_INDEX_COLUMNS = ("", "#", "unnamed: 0")
_NUMBER = re.compile(r"[-+−]?(?:(?:\d[\d.,]*|[.,]\d+)(?:e[-+−]?\d+)?|inf|infinity|nan)", re.I)
_COMMENT = re.compile(r"#(?![,;\t]|N/A|[A-Z/0]+[!?])")  # Not a spreadsheet's #DIV/0!.
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    empty_cells_after: int  # Spreadsheets add them at will, so they count only under a name.


class Table:
    """The rows below the header. `names` has the header's cells, and is empty if there is none."""

    def __init__(self, path: Path, header: bool | None = None) -> None:
        self.path = path
        content = read_content(path)
        lines = content.decode(encoding_of(content), errors="replace").splitlines()
        self._delimiter = _delimiter(lines)
        self.names, self._rows = self._without_header(self._split(lines), header)
        if not self._rows:
            raise SpecificationError(f"{path} holds no rows of numbers.")
        self.width = len(self.names or self._rows[0].cells)
        for row in self._rows:
            row.cells.extend([""] * min(row.empty_cells_after, self.width - len(row.cells)))
            if len(row.cells) != self.width:
                raise SpecificationError(
                    f"{path}, line {row.line}, has {len(row.cells)} entries, and the first row has "
                    f"{self.width}. Give every row the same columns."
                )

    def columns(self, chosen: Any, key: str) -> list[int]:
        """The columns with these names, or with these numbers, counted from 0 or back from -1."""
        return [self._column(one, key) for one in (chosen if type(chosen) is list else [chosen])]

    def columns_called(self, names: Sequence[str]) -> list[int]:
        return [column for column, name in enumerate(self.names) if name.lower() in names]

    def other_columns(self, taken: Sequence[int]) -> list[int]:
        left_out = {*taken, *self.columns_called(_INDEX_COLUMNS)}
        return [column for column in range(self.width) if column not in left_out]

    def texts(self, columns: Sequence[int]) -> np.ndarray:
        return np.array([[row.cells[column] for column in columns] for row in self._rows])

    def is_text(self, columns: Sequence[int]) -> bool:
        cells = {row.cells[column] for row in self._rows for column in columns}
        return any(cells) and not any(map(_is_number, cells))

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        values = np.empty((len(self._rows), len(columns)))
        decimal_comma = self._has_decimal_commas(columns)
        for index, row in enumerate(self._rows):
            cells = [row.cells[column] for column in columns]
            try:
                values[index] = (
                    [cell.replace(",", ".") for cell in cells] if decimal_comma else cells
                )
            except ValueError:
                values[index] = [self._number(cell, row, decimal_comma) for cell in cells]
            if np.isnan(values[index]).any():
                self._refuse(row, "nan", "is no number. Give one there, or remove the row")
        return values

    def _number(self, cell: str, row: _Row, decimal_comma: bool) -> float:
        try:
            return float((cell.replace(",", ".") if decimal_comma else cell).replace("−", "-"))
        except ValueError:
            self._refuse(
                row,
                cell,
                "is no number. Write one such as 1234.5, or remove the row. If the column holds "
                "the classes, name it under `labels`. To skip it, list the others under `inputs`",
            )

    def _has_decimal_commas(self, columns: Sequence[int]) -> bool:
        """Refuses commas that may as well set off thousands."""

        def holding(mark: str) -> list[tuple[_Row, str]]:
            rows = (row for row in self._rows if mark in "".join(row.cells))
            cells = ((row, row.cells[column]) for row in rows for column in columns)
            return [(row, cell) for row, cell in cells if mark in cell and _is_number(cell)]

        commas = holding(",")
        if commas and (holding(".") or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
            self._refuse(
                *commas[0],
                "has a comma that may mark decimals or thousands. Write the file's numbers with a "
                "decimal point, and with no mark between thousands",
            )
        return bool(commas)

    def _refuse(self, row: _Row, cell: str, fault: str) -> NoReturn:
        raise SpecificationError(f"{self.path}, line {row.line}: {cell!r:.40} {fault}.")

    def _column(self, chosen: Any, key: str) -> int:
        if type(chosen) is int and -self.width <= chosen < self.width:
            return chosen % self.width
        found = [column for column, name in enumerate(self.names) if name == chosen]
        if len(found := found or self.columns_called([str(chosen).lower()])) == 1:
            return found[0]
        raise SpecificationError(
            f"{self.path} has {'several columns' if found else 'no column'} {chosen!r:.40}."
            f"{'' if found else suggestion(chosen, self.names)} For {key}, give a name in the "
            f"header, or a number from 0 to {self.width - 1}."
        )

    def _split(self, lines: list[str]) -> list[_Row]:
        rows: list[_Row] = []
        for number, line in enumerate(lines, 1):
            if _COMMENT.match(line):
                line = line[1:]
                # np.savetxt writes the header as a comment, so words above the numbers are kept.
                words = [*re.split(r"[\s,;]+", line), *(rows[-1].cells if rows else ())]
                if any(map(_is_number, words)):
                    continue
            try:
                cells = _cells(line, self._delimiter)
            except csv.Error as error:
                raise SpecificationError(
                    f"{self.path}, line {number}, is not CSV: {error}. Save the table as CSV."
                ) from error
            count = len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(_Row(number, cells, count - len(cells)))
        return rows

    def _without_header(
        self, rows: list[_Row], header: bool | None
    ) -> tuple[list[str], list[_Row]]:
        """Above the numbers, the first row that is as wide as they are is the header."""
        start = next((i for i, row in enumerate(rows) if any(map(_is_number, row.cells))), None)
        if start is None:
            return [], []
        first, width = rows[start].cells, max(len(row.cells) for row in rows[start:])
        widest = max(width, len(first) + rows[start].empty_cells_after)
        if above := [row.cells for row in rows[:start] if width <= len(row.cells) <= widest]:
            return above[0], rows[start:]
        if header is None:
            # Where columns have no names, pandas writes their numbers.
            counts = [str(column) for column in range(width)]
            header = first == ["", *counts[:-1]] or any(c.lower() in LABEL_COLUMNS for c in first)
            if first == counts and width > 1 and rows[start + 1 :]:
                raise SpecificationError(
                    f"{self.path}, line {rows[start].line}, counts up from 0, and may be a header "
                    "or a sample. Say which, with `header: true` or `header: false`."
                )
        return (first, rows[start + 1 :]) if header else ([], rows[start:])


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip()
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _delimiter(lines: list[str]) -> str:
    """The last row of numbers shows it. A comma comes late, since it may be a decimal mark."""
    rows = (line for line in reversed(lines) if re.search(r"\d", line) and line[0] != "#")
    line = re.sub(r'"[^"]*"', "0", next(rows, "")).strip(" ")
    return next((mark for mark in ";\t|, " if mark in line), ",")
