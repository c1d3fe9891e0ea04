"""Writing a file so that a reader sees the old contents or the new, never a part."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise a ValueError now if `atomic_write(path)` would fail after the work is done."""
    target = _target(path)
    try:
        # Trying is the only test that sees read-only mounts, quotas and access lists alike.
        draft = _draft(target)
        draft.open("xb").close()
        draft.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}.") from None


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only if the block ends without an exception."""
    target = _target(path)
    draft = _draft(target)
    try:
        # Not `tempfile`: its files are private to the owner, whatever the umask says.
        with draft.open("xb") as file:
            with suppress(OSError):  # a new file, or a file system without modes
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def _target(path: str | os.PathLike[str]) -> Path:
    """The file to replace: through a symbolic link, so that the link survives."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            fault = "it is a folder; give a file's name"
        elif not target.parent.is_dir():
            fault = f"there is no folder {Path(path).parent}"
        elif os.path.exists(path) and not target.is_file():
            fault = "it is not an ordinary file"
        elif target.exists() and not os.access(target, os.W_OK):
            fault = "it is read-only"
        else:
            return target
    except OSError as error:
        fault = str(error.strerror)
    raise ValueError(f"cannot write {path}: {fault}.")


def _draft(target: Path) -> Path:
    # Beside the target, since a rename is atomic only within one file system.
    return target.with_name(f".{target.name[:48]}.{secrets.token_hex(4)}.tmp")
