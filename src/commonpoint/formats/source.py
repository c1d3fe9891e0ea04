"""From a path to bytes, and from bytes to text, whatever compressed or encoded them."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import suggest

_MARKS = [  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_GZIP = b"\x1f\x8b"
_BEST_DEFLATE_RATIO = 1032
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_FENCE = re.compile(r"\A(\s*)```\w*[ \t]*(\n.*\n)```\s*\Z", re.DOTALL)


def read_head(path: Path, limit: Limit) -> bytes:
    """The first bytes of a file that is there, ordinary and within the limit."""
    if not path.exists():
        beside = os.listdir(path.parent) if path.parent.is_dir() else []
        hint = suggest(path.name, beside)
        raise ValueError("no such file" + (f"; {hint}" if hint.endswith("?") else "."))
    if not path.is_file():  # a pipe or a device may never end
        raise ValueError("it is a folder." if path.is_dir() else "it is not an ordinary file.")
    limit.check(path.stat().st_size, "the file")
    with path.open("rb") as file:
        return file.read(4096)


def read_bytes(path: Path, limit: Limit) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    if read_head(path, limit).startswith(_GZIP):
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(size - 4, 0))
            declared = int.from_bytes(file.read(), "little")
        if declared <= _BEST_DEFLATE_RATIO * size:  # or else the file is cut short
            limit.check(declared, "the contents that it declares")
        data = _unpack(path, limit)
    else:
        data = path.read_bytes()
    if not data:
        raise ValueError("the file is empty.")
    return data


def is_plain_text(head: bytes) -> bool:
    """Whether a file that begins so can be read line by line."""
    other = head.startswith((_GZIP, b"PK\x03\x04", b"\x93NUMPY")) or _wide_encoding(head)
    return bool(head) and not (other or b"\0" in head or b"```" in head)


class Text:
    """Lines that can be read again and again: those of a string, or of a plain file."""

    def __init__(self, source: str | Path) -> None:
        self.source = source

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """Each line and its number."""
        if isinstance(self.source, str):
            yield from numbered_lines(self.source)
            return
        with self.source.open(encoding="utf-8", errors="surrogateescape") as file:
            for number, line in enumerate(file, 1):
                if not line.isascii():
                    line = line.translate(_WINDOWS_1252).replace("\ufeff", "")
                yield number, line.rstrip("\n\x1a")

    def __len__(self) -> int:
        return len(self.source) if isinstance(self.source, str) else self.source.stat().st_size


def _unpack(path: Path, limit: Limit) -> bytes:
    try:
        with gzip.open(path) as file:
            # The declared size wraps at 4 GiB and can lie, so measure before keeping anything.
            while file.read(1 << 20):
                limit.check(file.tell(), "the first part of its contents")
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip file is damaged or cut short ({error}).") from None


def decode(data: bytes) -> str:
    """Text with plain line ends, and without the fence of a pasted Markdown block."""
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ValueError(f"the {encoding} text is damaged at byte {error.start}.") from None
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            # Code pages agree on digits and separators, so a wrong guess garbles only labels.
            text = data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub(r"\1\2", text.removesuffix("\x1a"))  # DOS's end-of-file mark


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line and its number, without the copy of the whole text that splitting makes."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield number, text[start:end]
        start, number = end + 1, number + 1


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, rest, encoding in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if zeros.count(0) > 0.7 * len(zeros) and rest.count(0) < 0.1 * len(rest):
            return encoding
    return None
