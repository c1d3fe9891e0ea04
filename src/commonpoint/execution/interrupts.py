"""Keeping Ctrl-C a KeyboardInterrupt, so that a run can return its latest point."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[None]:
    """Merely importing dask-jobqueue makes Ctrl-C exit the program. Undo that for a while.

    Any other handler is the user's own choice, and stays.
    """
    handler = signal.getsignal(signal.SIGINT)
    usurped = str(getattr(handler, "__module__", "")).startswith("dask_jobqueue")
    if not usurped or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
