"""Tables of numbers in CSV or plain text, with whatever title, header and labels they have.

A line or column that could have been data, but is not read as numbers, is mentioned in a note.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from commonpoint.arrays import Matrix
from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import quote
from commonpoint.formats.tables.layout import TOTAL, Layout, declares_labels, find_layout, is_data
from commonpoint.formats.tables.numerals import Numbers, readings
from commonpoint.formats.tables.rows import SAMPLE, Expect, Row, find_separator, split


@dataclass(frozen=True)
class Table:
    """An array, the labels that came with it, and notes on what was not read as numbers."""

    values: Matrix
    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_table(text: str, expect: Expect, limit: Limit) -> Table:
    """A two-dimensional array. `expect` settles only whether `1,5` is one number or two."""
    separator = find_separator(text, expect)
    comments: list[Row] = []
    rows = _without_comments(split(text, separator), comments)
    head = list(islice(rows, SAMPLE))
    margin = _margin(head)
    head = [_trim(row, margin) for row in head]
    layout = find_layout(head)
    above, body = head[: layout.start], head[layout.start :]
    columns = [column for column in range(layout.width) if column not in layout.text]
    if not columns:
        raise ValueError(f"line {body[0].line}: no column holds numbers.")
    places = [margin + column + 1 for column in columns]

    labels, numbers = [], Numbers(separator)
    for row in chain(body, (_trim(row, margin) for row in rows)):
        limit.check(8 * (len(numbers) + len(columns)), "its numbers")
        numbers.add_row([row.cells[c] for c in columns if c < len(row.cells)], row.line, places)
        if len(row.cells) != layout.width:
            usual = next((other for other in body if len(other.cells) == layout.width), head[0])
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {usual.line} has "
                f"{layout.width}."
            )
        if layout.text:
            labels.append(_label(row, layout, margin))
    if labels:
        below = [c for c in comments if not above or c.line > above[-1].line]
        _check_labelled(labels, row, below, layout)
    return Table(
        numbers.finish().reshape(-1, len(columns)),
        tuple(labels),
        tuple(layout.header[column] for column in columns) if layout.header else (),
        tuple(_notes(above, body, comments, layout, margin)),
    )


def _without_comments(rows: Iterable[Row], comments: list[Row]) -> Iterator[Row]:
    for row in rows:
        if row.comment:
            comments.append(row)
        else:
            yield row


def _margin(rows: list[Row]) -> int:
    """The empty columns to the left of a table that does not start in a sheet's first."""
    wide = [row.cells for row in rows if len(row.cells) > 1]
    if len(wide) < 2:  # in a lone row, an empty cell is a missing value
        return 0
    return min(next(i for i, cell in enumerate(cells) if cell) for cells in wide)


def _trim(row: Row, margin: int) -> Row:
    if not margin:
        return row
    if any(row.cells[:margin]) and any(map(readings, row.cells)):
        raise ValueError(f"line {row.line} starts further left than the rows around it.")
    return row._replace(cells=row.cells[margin:] or row.cells, span=row.span - margin)


def _label(row: Row, layout: Layout, margin: int) -> str:
    for column in layout.text:
        if readings(row.cells[column]) and (column or not declares_labels(layout.header)):
            remedy = "" if column else " If it is a label, head the column 'name'."
            raise ValueError(
                f"line {row.line}, column {margin + column + 1}: {quote(row.cells[column])} is a "
                f"number in a column of text.{remedy}"
            )
    return row.cells[layout.text[0]]


def _check_labelled(labels: list[str], last: Row, comments: list[Row], layout: Layout) -> None:
    """Two doubts that only a table with labels raises."""
    if len(labels) > 1 and TOTAL.fullmatch(labels[-1]):
        raise ValueError(
            f"line {last.line}: {quote(labels[-1])} may be a row of totals, not of data. "
            "Delete it, or give it another label."
        )
    for comment in comments:
        if is_data(comment, layout.width):
            raise ValueError(
                f"line {comment.line} may be a comment or a row labelled "
                f"{quote(comment.cells[0])}. Delete it, or put the label in quotation marks."
            )


def _notes(
    above: list[Row], body: list[Row], comments: list[Row], layout: Layout, margin: int
) -> Iterator[str]:
    first = body[0]
    if above:
        yield f"{_lines(above)} taken as a title or header."
    # A comment among the data, or one that holds a row of numbers, may be a row lost.
    if hidden := [c for c in comments if c.line > first.line or is_data(c, layout.width)]:
        yield f"{_lines(hidden)} taken as a comment."
    if margin:
        yield f"the table starts in column {margin + 1}; those before it are empty."
    for column in layout.text:
        yield f"column {margin + column + 1} ({quote(first.cells[column])}, ...) taken as labels."
    if layout.width == 1 and (pair := next((r for r in body if "," in r.cells[0]), None)):
        yield f"{_lines([pair])} taken as one number, not as two columns."
    # What pandas writes above unnamed columns is also a perfectly good row.
    if not above and body[1:] and first.cells == list(map(str, range(max(layout.width, 3)))):
        yield f"line {first.line} taken as data; delete it if it only numbers the columns."


def _lines(rows: list[Row]) -> str:
    numbers = ", ".join(str(row.line) for row in rows[:5]) + (", ..." if rows[5:] else "")
    return f"line{'s' if rows[1:] else ''} {numbers} ({quote(rows[0].cells[0])})"
