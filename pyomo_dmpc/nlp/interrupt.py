"""Keep Ctrl-C from getting lost in compiled code.

CasADi swallows a KeyboardInterrupt that is raised while it prints or calls back into Python.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_pending = threading.Event()


@contextmanager
def interrupts_noted() -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: Any) -> None:
        _pending.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pending.clear()


def note_interrupt() -> None:
    _pending.set()


def raise_pending_interrupt() -> None:
    if _pending.is_set():
        _pending.clear()
        raise KeyboardInterrupt
