"""From the files that users have to the matrices that a recipe fits.

A file becomes a `Table` of cells (readers), then `Records` of numbers and labels (columns). The
sites agree on a `Schema` (agreement), which makes the matrices, and on their `Scaling`.
"""

from .loading import load
from .splits import split_rows
from .texts import load_texts

__all__ = ["load", "load_texts", "split_rows"]
