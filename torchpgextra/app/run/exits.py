"""Exit codes, and stopping on a signal without losing work."""

import contextlib
import enum
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Exit(enum.IntEnum):
    DONE = 0
    FAILED = 1  # a lost peer, or a fault in this program
    REFUSED = 2  # something that the user can mend
    NOT_CONVERGED = 3


class Stopped(Exception):
    """All ranks have saved their work and are stopping, because one of them got `signal`."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect SIGTERM and Ctrl-C in a list instead of dying. A second Ctrl-C interrupts."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(int(number))

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
