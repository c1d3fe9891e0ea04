"""Running compiled readers in a process of their own.

A damaged file can crash or hang SciPy's MATLAB reader, HDF5 and HiGHS, or have them allocate
whatever it declares. The helper process takes that blow. It is kept between files, since starting
it costs more than reading most of them.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from commonpoint.formats.limit import Limit

Decoded = TypeVar("Decoded")
TIMEOUT = 30.0  # seconds, and one more for each megabyte
WORKING_COPIES, OVERHEAD = 6, 200e6  # times the size limit, and bytes: what a reader may allocate

_helpers: dict[int, "subprocess.Popen[bytes]"] = {}  # by process, since a fork inherits this
_lock = threading.Lock()


def isolated(
    name: str, read: Callable[..., Decoded], data: bytes, limit: Limit, *more: Any
) -> Decoded:
    """`read(data, limit, *more)`. Whatever goes wrong with the reader `name` is a ValueError."""
    with _lock:
        helper = _helper()
        assert helper.stdin is not None
        assert helper.stdout is not None
        (alarm := threading.Timer(TIMEOUT + len(data) / 1e6, helper.kill)).start()
        try:
            pickle.dump((read, data, limit, more), helper.stdin, pickle.HIGHEST_PROTOCOL)
            helper.stdin.flush()
            value, fault = pickle.load(helper.stdout)
        except BaseException as error:
            _stop()
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            raise ValueError(f"{name} crashed or hung on it; the file is damaged.") from None
        finally:
            alarm.cancel()
    if fault:
        raise ValueError(fault)
    return value


def _helper() -> "subprocess.Popen[bytes]":
    helper = _helpers.get(os.getpid())
    if helper is None or helper.poll() is not None:
        _stop()
        script = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m.serve()"
        helper = _helpers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-c", script, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    return helper


@atexit.register
def _stop() -> None:
    if (helper := _helpers.pop(os.getpid(), None)) is not None:
        with suppress(OSError), helper:
            helper.kill()


def serve() -> None:
    """The helper's life: a request on standard input, an answer on standard output, and again."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # for whatever a library prints
    while True:
        read, data, limit, more = pickle.load(sys.stdin.buffer)
        try:
            with _memory_up_to(WORKING_COPIES * limit.size + OVERHEAD):
                answer = read(data, limit, *more), ""
        except MemoryError:
            answer = None, f"reading it would take too much memory, {limit.complaint}"
        except ValueError as error:
            answer = None, str(error)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        del data, answer


@contextmanager
def _memory_up_to(more: float) -> Iterator[None]:
    """On Linux. Elsewhere only the sizes that a file declares are checked."""
    if sys.platform != "linux" or more > 2**60:
        yield
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    most = int(used + more) if soft < 0 else min(int(used + more), soft)
    resource.setrlimit(resource.RLIMIT_AS, (most, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
