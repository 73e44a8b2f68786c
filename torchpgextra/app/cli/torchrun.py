"""Keep torchrun's report of a failure short, and make it end with the application's message."""

import contextlib
import json
import os
import signal
import time
from pathlib import Path

_ERROR_FILE = "TORCHELASTIC_ERROR_FILE"
# torchrun blames the earliest failure, and dates a killed rank's from when it notices.
_SECONDS_TO_NOTICE = 5


def has_error_file() -> bool:
    return bool(os.environ.get(_ERROR_FILE))


def write_error_file(message: str, *, is_cause: bool = True) -> None:
    """Leave `message` where torchrun looks for a traceback, in the form of its `ErrorHandler`."""
    if not has_error_file():
        return
    moment = int(time.time()) + (0 if is_cause else _SECONDS_TO_NOTICE)
    details = {"py_callstack": message, "timestamp": str(moment)}
    file = Path(os.environ[_ERROR_FILE])
    partial = file.with_suffix(".partial")
    with contextlib.suppress(OSError):
        # torchrun fails on half a file, which a full disk would leave.
        partial.write_text(json.dumps({"message": {"message": message, "extraInfo": details}}))
        partial.replace(file)


def ignore_sigterm() -> None:
    """Once one rank has failed, torchrun terminates the others and reports each as a failure."""
    if has_error_file():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
