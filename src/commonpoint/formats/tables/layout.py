"""Telling a table's numbers from its title, header and labels, by its first rows.

Whatever might be damaged data is kept as data, so that reading it fails with its line.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from commonpoint.formats.messages import quote
from commonpoint.formats.tables.numerals import is_missing, readings, resembles_number
from commonpoint.formats.tables.rows import Row, counts

TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|somme|suma|gesamt):?", re.IGNORECASE)
_LABEL_HEADINGS = {"name", "label", "id", "index", "unnamed: 0"}
_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?([ T][\d:]+)?|\d\d?[./]\d\d?[./](\d\d){1,2}")


@dataclass(frozen=True)
class Layout:
    """Where the numbers are.

    Attributes:
        start: The index of the first row of data.
        width: The cells in such a row.
        header: One heading for each column, or none.
        text: The columns that hold text. The first of them labels the rows.
    """

    start: int
    width: int
    header: list[str]
    text: list[int]


def find_layout(rows: list[Row]) -> Layout:
    numeric = [row for row in rows if any(map(readings, row.cells))]
    if not numeric:
        sample = f"; line {rows[-1].line} has {quote(rows[-1].cells[-1])}" if rows else ""
        raise ValueError(f"it holds no numbers{sample}.")
    # From the end, so that a tie goes to the data and not to a line of export details.
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    start = next((i for i, row in enumerate(rows) if _begins(row, rows[i + 1 :], width)), None)
    if start is None:
        raise ValueError(f"it holds no table of numbers, up to line {rows[-1].line}.")
    body = rows[start:]
    header = _header(rows[:start], body, width)
    text = [0] if _has_labels(header, body) else []
    if text and not header and _may_be_header(body[0]):
        raise ValueError(
            f"line {body[0].line} may be a header or data. Begin it with 'name' if it is a "
            "header; if not, put a header above it."
        )
    if header and len(body) > 1:
        text += [column for column in range(1, width) if _holds_remarks(body, column)]
    return Layout(start, width, header, text)


def is_data(row: Row, width: int) -> bool:
    """Whether `row` is a full row of numbers, perhaps after a label."""
    return len(row.cells) == width and all(map(readings, row.cells[1:] or row.cells))


def declares_labels(header: list[str]) -> bool:
    """Whether the header says that the first column labels the rows, even with numbers."""
    return len(header) > 1 and (not header[0] or header[0].casefold() in _LABEL_HEADINGS)


def _begins(row: Row, below: list[Row], width: int) -> bool:
    """Whether `row` is data, or may be."""
    numbers = [cell for cell in row.cells if readings(cell)]
    if not numbers:
        spacer = row.cells == [""] and below and not any(map(readings, below[0].cells))
        return not spacer and _is_spoilt(row, width)
    if _is_numbered_header(row, below):
        return False
    if readings(row.cells[0]) or len(row.cells) == width or 2 * len(numbers) > len(row.cells):
        return True
    # 'Rows,3' or 'Table 1' is a title, unless it adjoins rows that look just like it.
    if not (below and below[0].line == row.line + 1 and is_data(below[0], width)):
        return False
    return not readings(below[0].cells[0]) or (len(numbers) == width and "." in numbers[0])


def _is_spoilt(row: Row, width: int) -> bool:
    """Whether a row without one good number may still have been meant as data."""
    if len(row.cells) != width:  # perhaps a row with another separator
        characters = "".join(row.cells)
        return any(map(str.isdigit, characters)) and not any(map(str.isalpha, characters))
    if width > 1 and all(map(_DATE.fullmatch, row.cells[1:])):
        return False
    return all(resembles_number(cell) or not cell for cell in row.cells[1:] or row.cells)


def _is_numbered_header(row: Row, below: list[Row]) -> bool:
    """Whether `row` is like `name,10,20`, or the `,0,1,2` that pandas writes above its index."""
    if not below or not declares_labels(row.cells):
        return False
    if row.cells[0]:
        return True
    headings, firsts = row.cells[1:], [other.cells[0] for other in below]
    if any(map(readings, firsts)):
        return counts(headings) and counts(firsts)
    return all(map(str.isdecimal, headings)) and all(
        float(left) < float(right) for left, right in pairwise(headings)
    )


def _may_be_header(row: Row) -> bool:
    """Whether a first row of labelled data has no label, or could be a run of years."""
    years = [int(cell) for cell in row.cells[1:] if re.fullmatch("(19|20)[0-9]{2}", cell)]
    in_a_run = all(right == left + 1 for left, right in pairwise(years))
    return not row.cells[0] or (len(years) == len(row.cells) - 1 > 1 and in_a_run)


def _header(above: list[Row], body: list[Row], width: int) -> list[str]:
    if not above:
        return []
    last = above[-1]
    if len(last.cells) == width - 1 and counts([row.cells[0] for row in body]):
        if body[0].quoted and last.quoted:  # R writes no heading above its row numbers
            return ["", *last.cells]
        if width > 2 and len(body) > 2 and last.line + 1 == body[0].line:
            raise ValueError(
                f"line {last.line} has no heading for the first column, which may be data or "
                "row numbers. Head it 'index' if it numbers the rows."
            )
    if width < len(last.cells) <= body[0].span:
        raise ValueError(f"line {body[0].line}, column {width + 1}: the cell is empty.")
    headers = [row for row in above if len(row.cells) == width]
    # Of several, the fullest: the others hold units, or names for groups of columns.
    best = max(headers, key=lambda row: len(set(filter(None, row.cells))), default=None)
    if best and width > 2 and TOTAL.fullmatch(best.cells[-1]):
        raise ValueError(
            f"line {best.line}: {quote(best.cells[-1])} may head a column of totals, not of "
            "data. Delete the column, or give it another heading."
        )
    return best.cells if best else []


def _has_labels(header: list[str], body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    if all(len(row.cells) == 1 for row in body) or not any(firsts):
        return False
    if declares_labels(header):
        # Under a blank heading, measured values are still data.
        return bool(header[0]) or not all(map(readings, firsts)) or all(map(str.isdigit, firsts))
    if len(firsts) == 1:
        return not (readings(firsts[0]) or resembles_number(firsts[0]))
    return 2 * sum(map(_is_word, firsts)) > len(firsts)


def _is_word(cell: str) -> bool:
    """Whether `cell` is a label, and not a number, a spoilt one or a missing one."""
    if readings(cell) or is_missing(cell):
        return False
    if re.fullmatch(r"[+-]?\d*[.,]\d+ ?\D+", cell):  # a measurement with its unit
        return False
    return any(map(str.isalpha, cell)) or bool(_DATE.fullmatch(cell))


def _holds_remarks(body: list[Row], column: int) -> bool:
    cells = (row.cells[column] if column < len(row.cells) else "" for row in body)
    return all(_is_word(cell) and not resembles_number(cell) for cell in cells)
