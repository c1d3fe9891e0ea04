"""The faults in an MPS file that HiGHS's reader passes over.

It reads `1,5` as 1 and `abc` as 0, and skips an entry whose row is misspelt. Any of those would
quietly change the feasible set.
"""

import re
from collections.abc import Iterator

from commonpoint.formats.messages import quote, suggest
from commonpoint.formats.source import numbered_lines

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_CHECKED = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_OBJECTIVE = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "MAX", "MIN", "QUADOBJ", "QMATRIX")
_UNSUPPORTED = (
    "QCMATRIX",
    "QSECTION",
    "CSECTION",
    "SOS",
    "SETS",
    "INDICATORS",
    "GENCONS",
    "LAZYCONS",
)
_WITH_VALUE, _WITHOUT_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI"), ("FR", "MI", "PL", "BV")
_FIXED_FIELDS = [(1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)]


def check_mps(text: str) -> None:
    rows: set[str] = set()
    columns: set[str] = set()
    for number, section, line in _records(text):
        # Free format first; in fixed format, a name may hold spaces.
        fixed = [field for a, b in _FIXED_FIELDS if (field := line[a:b].strip())]
        fault = _fault(section, line.split(), rows, columns)
        if fault and (not _is_aligned(line) or _fault(section, fixed, rows, columns)):
            raise ValueError(f"line {number}: {fault}")


def _is_aligned(line: str) -> bool:
    gaps = line[:1] + line[3:4] + line[12:14] + line[22:24] + line[36:39] + line[47:49] + line[61:]
    return not gaps.strip()


def _records(text: str) -> Iterator[tuple[int, str, str]]:
    """The lines of the sections that define the feasible set."""
    section = None
    for number, line in numbered_lines(text):
        words = line.split()
        if not words or line.startswith("*"):
            continue
        word = words[0].upper()
        heading = len(words) == 1 or (word not in _CHECKED and len(words) == 2 and line[0] != " ")
        if word == "ENDATA" and heading:
            return
        if word in _UNSUPPORTED and heading:
            raise ValueError(f"line {number}: {word} is not read; constraints must be linear.")
        if (word in _CHECKED + _OBJECTIVE and heading) or (word == "NAME" and not section):
            section = word
        elif section in _CHECKED and len(words) > 1:
            yield number, section, line
        elif not section or section in _CHECKED or (len(words) == 1 and line[0] != " "):
            hint = suggest(word, [*_CHECKED, "NAME", "ENDATA"])
            raise ValueError(f"line {number}: {quote(words[0])} is no section of MPS; {hint}")
    raise ValueError("it has no ENDATA line; the file is cut short.")


def _fault(section: str, fields: list[str], rows: set[str], columns: set[str]) -> str | None:
    """What is wrong with a record. A sound one adds the name that it defines."""
    if section == "ROWS":
        if len(fields) != 2 or fields[0] not in ("N", "E", "L", "G"):
            return "a row is N, E, L or G, then a name."
        if fields[1] in rows:
            return f"the row {quote(fields[1])} is defined twice."
        rows.add(fields[1])
        return None
    if section == "BOUNDS":
        return _bound_fault(fields, columns)
    if section == "COLUMNS" and fields[1:2] == ["'MARKER'"]:
        return None
    if len(fields) not in ((3, 5) if section == "COLUMNS" else (2, 3, 4, 5)):
        return "expected a name, then one or two pairs of a row and a number."
    pairs = fields[len(fields) % 2 :]  # a right-hand side need not be named
    for row, value in zip(pairs[::2], pairs[1::2], strict=True):
        if row not in rows:
            return f"{quote(row)} is not among the ROWS."
        if not _NUMBER.fullmatch(value):
            return f"{quote(value)} is not a number."
    if section == "COLUMNS":
        columns.add(fields[0])
    return None


def _bound_fault(fields: list[str], columns: set[str]) -> str | None:
    kind, *rest = fields
    if kind not in _WITH_VALUE + _WITHOUT_VALUE:
        return f"{quote(kind)} is no kind of bound; {suggest('', _WITH_VALUE + _WITHOUT_VALUE)}"
    if kind in _WITH_VALUE or len(rest) == 3 or (len(rest) == 2 and rest[1] not in columns):
        if len(rest) not in (2, 3):
            return "a bound is a kind, a name, a column and a number."
        if not _NUMBER.fullmatch(value := rest.pop()):
            return f"{quote(value)} is not a number."
    if len(rest) not in (1, 2) or rest[-1] not in columns:
        return f"{quote(rest[-1] if rest else '')} is not among the COLUMNS."
    return None
