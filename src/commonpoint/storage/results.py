"""A `Result` on disk."""

import os
from dataclasses import fields

from commonpoint.result import Result, Status
from commonpoint.storage.archive import read_archive, write_archive

# A field with a default can be added without a new version: readers skip what they do not know.
_KIND, _VERSION = "result", 1
_TABLES = ("history", "multipliers")  # dictionaries of arrays, stored as "field/key"
_IN_HEADER = [field.name for field in fields(Result) if field.name not in ("x", *_TABLES)]


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    meta = {name: getattr(result, name) for name in _IN_HEADER}
    arrays = {f"{name}/{key}": v for name in _TABLES for key, v in getattr(result, name).items()}
    write_archive(path, _KIND, _VERSION, meta, {"x": result.x, **arrays})


def load_result(path: str | os.PathLike[str]) -> Result:
    meta, arrays = read_archive(path, _KIND, _VERSION)
    known = {name: meta[name] for name in _IN_HEADER if name in meta}
    for name in _TABLES:
        prefix = f"{name}/"
        known[name] = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    try:
        known.update(status=Status(meta["status"]), conflict=tuple(meta["conflict"]))
        return Result(x=arrays["x"], **known)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)}: not a complete result ({error!r}).") from error
