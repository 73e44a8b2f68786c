"""Checks whose messages name what is wrong, and the remedy."""

import itertools
import math
import numbers
from datetime import timedelta
from typing import Any


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(
    name: str,
    value: Any,
    remedy: str,
    *,
    low: float = 0.0,
    high: float = math.inf,
    allow_low: bool = False,
) -> float:
    """`value` as a plain float in (low, high), or in [low, high) with `allow_low`."""
    if is_number(value) and (low < value < high or (allow_low and value == low)):
        return float(value)
    interval = f"{'[' if allow_low else '('}{low:g}, {high:g})"
    error = ValueError if is_number(value) or isinstance(value, str) else TypeError
    raise error(f"{name} must be a number in {interval}, got {value!r}. {remedy}")


def count(name: str, value: Any, remedy: str, *, least: int) -> int:
    """`value` as a plain int of at least `least`."""
    if is_number(value) and isinstance(value, numbers.Integral) and int(value) >= least:
        return int(value)
    error = ValueError if is_number(value) or isinstance(value, str) else TypeError
    raise error(f"{name} must be a whole number of at least {least}, got {value!r}. {remedy}")


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if isinstance(value, str) and value in options:
        return str(value)
    raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, got {value!r}.")


def seconds(name: str, value: Any) -> float:
    """A positive number of seconds or a timedelta, as a plain float."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return number(name, value, "It is in seconds.")


def differences(one: dict[str, Any], other: dict[str, Any], *owners: str) -> str:
    """In words, how two descriptions differ; empty if they do not. `owners` say whose each is."""
    found = []
    for name in {**one, **other}:
        first, second = one.get(name), other.get(name)
        if first == second:
            continue
        if name == "parameters":
            pairs = itertools.zip_longest(first or [], second or [], fillvalue="absent")
            index, (first, second) = next((i, p) for i, p in enumerate(pairs) if p[0] != p[1])
            name = f"the model's parameter {index} (shape and dtype)"
        found.append(
            f"{name} is {first} for {owners[0]} but {second} for {owners[1]}"
            if owners
            else f"{name}: {first} against {second}"
        )
    return "; ".join(found)
