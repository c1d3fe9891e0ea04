"""A sheet of an Excel workbook, through openpyxl, as the text of a table."""

import csv
import datetime
import io
import warnings
from itertools import islice
from typing import Any

from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import choose
from commonpoint.formats.npy import open_zip
from commonpoint.formats.numeric import blaming_damage, require_library
from commonpoint.formats.tables.numerals import readings
from commonpoint.formats.tables.rows import SAMPLE_ROWS

_DAMAGED = "it is damaged, or not an Excel workbook"


def read_sheet(data: bytes, name: str | None, limit: Limit) -> str:
    """With commas between the cells, and a line for each row. A formula gives its saved value."""
    require_library("openpyxl", "an Excel workbook")
    import openpyxl

    entries = open_zip(data, _DAMAGED).infolist()
    limit.check(sum(entry.file_size for entry in entries), "the unpacked workbook")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it skips
        with blaming_damage(_DAMAGED):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare them wrongly
            filled = [s.title for s in book.worksheets if name or _has_numbers(s)]
        rows = book[choose(name, filled or book.sheetnames, ".xlsx", "sheet")].values
        writer, cells, width = csv.writer(text := io.StringIO(), lineterminator="\n"), 0, 0
        while True:
            with blaming_damage(_DAMAGED):
                if (row := next(rows, None)) is None:
                    return text.getvalue()
            width = max(width, len(row))  # a row ends at its last cell that has a value
            limit.check(8 * (cells := cells + max(width, 1)), "its cells")
            if any(cell is not None for cell in row):
                writer.writerow([*map(_as_text, row), *[""] * (width - len(row))])
            else:
                text.write("\n")


def _has_numbers(sheet: Any) -> bool:
    """A sheet of notes beside the data leaves no doubt which is meant."""
    cells = (cell for row in islice(sheet.values, SAMPLE_ROWS) for cell in row if cell is not None)
    return any(readings(str(cell).strip()) for cell in cells)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else " ".join(str(cell).splitlines())
