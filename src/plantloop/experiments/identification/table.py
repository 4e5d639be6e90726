"""Finds the header of a CSV file however it was saved, and picks out columns as text."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from plantloop.core.errors import InputError, suggest

MAX_ROWS = 500_000

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100
_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\s/\s?(.*))")


@dataclass(frozen=True)
class CsvColumn:
    """A column's heading, and its cells with the row of each, as an editor counts rows."""

    name: str
    cells: list[str]
    rows: list[int]

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"row {self.rows[index]}, {self.name}: {problem}")


def split_unit(heading: str) -> tuple[str, str]:
    """Split ``Time (min)``, ``Time [min]`` or ``Time / min`` into the name and the unit."""
    found = _UNIT.fullmatch(heading[:200])
    return (found[1], "".join(filter(None, found.groups()[1:]))) if found else (heading, "")


def folded(name: str) -> str:
    """Return a name in lower case and without separators, to compare spellings of it."""
    return re.sub(r"[\W_]+", "", name.casefold())


def positions(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that a name means. An exact spelling wins, so t and T can differ."""
    bare = [split_unit(heading)[0] for heading in header]
    for headings in (header, bare):
        if found := [index for index, heading in enumerate(headings) if heading == name]:
            return found
    return [
        index
        for index, spellings in enumerate(zip(header, bare, strict=True))
        if folded(name) and folded(name) in map(folded, spellings)
    ]


class CsvTable:
    """A CSV text whose header is the row near the top that best matches ``names``.

    Attributes:
        delimiter: The character between the cells.
        header: The headings.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text = text
        self._best = (-1, -1)
        for delimiter in _DELIMITERS:
            self._try_as_header(delimiter, names)
        if self._best[1] < 2:
            raise InputError(
                f"has no header in its first {_HEADER_WITHIN} rows: it needs a row of names, "
                "separated by commas, semicolons or tabs"
            )

    def _try_as_header(self, delimiter: str, names: Sequence[str]) -> None:
        for row, line in enumerate(islice(_lines(self._text), _HEADER_WITHIN), 1):
            # Line by line, so that a stray quote in a title cannot swallow the header.
            _, cells = next(_rows(iter([line]), delimiter, row - 1), (row, []))
            words = sum(any(map(str.isalpha, cell)) for cell in cells)
            found = {index for name in names for index in positions(cells, name)[:1]}
            if words > 1 and (score := (len(found), words)) > self._best:
                self._best = score
                self._header_row = row
                self.delimiter = delimiter
                self.header = cells

    def position(self, name: str) -> int:
        """Return the one column that has this name."""
        found = positions(self.header, name)
        if len(found) == 1:
            return found[0]
        if found:
            places = " and ".join(str(index + 1) for index in found)
            problem = f"columns {places} are both named '{name}'; rename one"
        else:
            problem = f"there is no column '{name}'; {suggest(name, filter(None, self.header))}"
        raise InputError(f"row {self._header_row}: {problem}")

    def columns(self, wanted: Sequence[int]) -> list[CsvColumn]:
        """Return the cells under the header, without empty rows, comments and repeated headers."""
        rows: list[int] = []
        columns = [CsvColumn(self.header[index], [], rows) for index in wanted]
        width = len(self.header)
        lines = islice(_lines(self._text), self._header_row, None)
        for row, cells in _rows(lines, self.delimiter, self._header_row):
            if not any(cells) or cells == self.header or _is_comment(cells[0]):
                continue
            if any(cells[width:]):
                problem = f"row {row} has {len(cells)} cells, and the header {width}"
                if self.delimiter == ",":
                    problem += "; decimal commas need semicolons between cells"
                raise InputError(problem)
            if len(rows) == MAX_ROWS:
                raise InputError(f"has more rows than the limit of {MAX_ROWS:,}")
            rows.append(row)
            for column, index in zip(columns, wanted, strict=True):
                column.cells.append(cells[index] if index < len(cells) else "")
        return columns


def _is_comment(cell: str) -> bool:
    # Not a spreadsheet's #N/A or #DIV/0!
    return cell.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cell)


def _lines(text: str) -> Iterator[str]:
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def _rows(lines: Iterator[str], delimiter: str, before: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row = before + 1
    try:
        for cells in reader:
            yield row, [cell.strip() for cell in cells]
            row = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {row} cannot be read: {error}; is a quote left open?") from error
