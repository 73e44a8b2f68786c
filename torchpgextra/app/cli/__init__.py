"""The command line: arguments in, an exit code and one message out."""

from .command import conf_folder, run

__all__ = ["conf_folder", "run"]
