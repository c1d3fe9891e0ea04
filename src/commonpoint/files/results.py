"""A `Result` on disk."""

import os
from dataclasses import fields

from commonpoint.files.archive import read_archive, write_archive
from commonpoint.result import Result, Status

# A field with a default can be added without a new version: readers skip what they do not know.
_KIND, _VERSION = "result", 1
_HISTORY = "history/"
_IN_HEADER = [field.name for field in fields(Result) if field.name not in ("x", "history")]


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    meta = {name: getattr(result, name) for name in _IN_HEADER}
    history = {_HISTORY + name: column for name, column in result.history.items()}
    write_archive(path, _KIND, _VERSION, meta, {"x": result.x, **history})


def load_result(path: str | os.PathLike[str]) -> Result:
    meta, arrays = read_archive(path, _KIND, _VERSION)
    known = {name: meta[name] for name in _IN_HEADER if name in meta}
    try:
        known.update(status=Status(meta["status"]), conflict=tuple(meta["conflict"]))
        x = arrays.pop("x")
        history = {name.removeprefix(_HISTORY): column for name, column in arrays.items()}
        return Result(x=x, history=history, **known)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)}: not a complete result ({error!r}).") from error
