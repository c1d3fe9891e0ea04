"""Parquet, through pyarrow. That is optional, so this module is imported only when it is needed."""

import re
from json import JSONDecodeError
from pathlib import Path
from typing import IO, Any

import pyarrow
from pyarrow import parquet

from commonpoint.base.axes import is_default, text
from commonpoint.base.columns import columns_of
from commonpoint.base.row_labels import respelled
from commonpoint.formats.isolation import isolated
from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import quote
from commonpoint.formats.numeric import as_numbers, blaming_damage
from commonpoint.formats.source import read_bytes
from commonpoint.formats.tables.layout import Declared
from commonpoint.formats.tables.table import Table

_DAMAGED = "it is damaged, or not a Parquet file"
# What damage to the names, or to pandas' notes on the table, leads to.
_IN_NOTES = KeyError, TypeError, AttributeError, OverflowError, UnicodeError, JSONDecodeError


def read_parquet(path: Path, limit: Limit, declared: Declared) -> Table:
    """A file, or a folder of parts as Spark and Dask write it."""
    first, *others = (read_bytes(part, limit) for part in _parts(path, limit))
    return isolated("pyarrow", _as_table, first, limit, declared, *others)


def _as_table(first: bytes, limit: Limit, declared: Declared, *others: bytes) -> Table:
    table = _unpacked([first, *others], limit)
    try:
        columns = columns_of(table, declared.index)
    except _IN_NOTES:
        raise ValueError(f"{_DAMAGED}.") from None
    for name in columns.numbers:
        if table[name].null_count:
            row = table[name].is_null().to_pylist().index(True) + 1
            raise ValueError(f"row {row}, column {quote(name)}: the value is missing.")
    notes = [f"column {quote(name)} taken as labels." for name in columns.labelling]
    headings = () if declared.header is False else tuple(columns.numbers)
    rows = () if is_default(columns.rows) else respelled(columns.rows or (), text)
    return Table(as_numbers(columns.matrix(), limit), rows, headings, tuple(notes))


def _parts(path: Path, limit: Limit) -> list[Path]:
    """In the order of the numbers in their names."""
    if not path.is_dir():
        return [path]
    parts = [part for part in path.iterdir() if not part.name.startswith(("_", "."))]
    if not parts:
        raise ValueError("it is a folder with no Parquet file in it.")
    if any(part.is_dir() for part in parts):
        raise ValueError("it is partitioned into folders, which loses the order of its rows.")
    limit.check(sum(part.stat().st_size for part in parts), "its parts")
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda n: n[0].zfill(20), part.name))


def _unpacked(parts: list[bytes], limit: Limit) -> Any:
    """One table of pyarrow's, unless the sizes that the parts declare are over the limit."""
    with blaming_damage(_DAMAGED):
        files = [
            parquet.ParquetFile(pyarrow.BufferReader(data), page_checksum_verification=True)
            for data in parts
        ]
        groups = [file.metadata.row_group(i) for file in files for i in range(file.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        sizes = [(chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks]
    limit.check(8 * sum(count for count, _ in sizes), "its values")
    limit.check(sum(size for _, size in sizes), "its unpacked columns")
    with blaming_damage(_DAMAGED):
        tables = [file.read(use_threads=False) for file in files]
        for file, table in zip(files, tables, strict=True):
            table.validate(full=True)
            if len(table) != file.metadata.num_rows:
                raise ValueError("its counts of rows disagree")
    if any(table.schema != tables[0].schema for table in tables):
        raise ValueError("its parts have different columns.")
    return pyarrow.concat_tables(tables)


def write_parquet(file: IO[bytes], header: list[str], rows: list[list[Any]]) -> None:
    names = header or [str(j) for j in range(len(rows[0]))]
    columns = [pyarrow.array(column) for column in zip(*rows, strict=True)]
    parquet.write_table(pyarrow.table(columns, names), file)
