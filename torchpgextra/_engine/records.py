"""Nested named tuples as nested lists of their values, and back.

That is how records are saved and sent, so their fields may be renamed but not reordered.
"""

from typing import Any


def as_lists(record: Any) -> Any:
    if not isinstance(record, tuple):
        return record.item() if hasattr(record, "item") else record
    return list(map(as_lists, record))


def from_lists(template: Any, plain: Any) -> Any:
    if plain is None:
        return template  # a migration had no value for it
    if isinstance(template, tuple):
        return type(template)(*(from_lists(*pair) for pair in zip(template, plain, strict=True)))
    if not isinstance(plain, int | float):
        raise TypeError(f"{plain!r} is not a number")
    return plain
