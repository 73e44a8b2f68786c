"""Merge the sites' labels into one list of levels, and find the classes of a target."""

import re
from collections import defaultdict
from collections.abc import Sequence

from ..common.dataset import TargetKind
from ..common.errors import UserError
from .limits import MAX_LEVELS
from .names import commonest, label, label_key, listing, natural_order, quoted, setting
from .schema import Target

# Of two words, one of these is not the event, although it may sort last.
_NON_EVENT = re.compile(r"(no|not|non)\b.*|none|nein|healthy|normal|control|survived|negative|neg")


def merge_levels(sites: Sequence[Sequence[str]], match_case: bool = False) -> list[str]:
    spellings = defaultdict(list)
    for levels in sites:
        for level in levels:
            spellings[label_key(level, match_case)].append(level)
    return sorted(map(commonest, spellings.values()), key=natural_order)


def only_events(
    name: str, sites: Sequence[tuple[str, list[str]]], positive: Sequence[str]
) -> Target | None:
    """The target of survival data in which no row is censored, if this is such data."""
    levels = merge_levels([values for _, values in sites])
    events = {label_key(label(value)) for value in positive or ("1", "true", "yes")}
    if not events.issuperset(map(label_key, levels)):
        return None
    return Target(name, ["censored", " or ".join(levels)], dict.fromkeys(levels, 1))


def find_classes(
    name: str, kind: TargetKind, sites: Sequence[tuple[str, list[str]]], positive: Sequence[str]
) -> Target:
    """`sites` has each file's name and values. Class 1 of a two-valued target is the event."""
    levels = merge_levels([values for _, values in sites])
    if len(levels) == 1:
        raise UserError(
            f"The target {quoted(name)} is {quoted(levels[0])} in every row of every site, so "
            "there is nothing to tell apart. Check data.target."
        )
    if len(levels) > MAX_LEVELS:
        raise UserError(
            f"The target {quoted(name)} has {len(levels):,} classes, and the limit is "
            f"{MAX_LEVELS:,}. Check data.target, or use recipe=lasso for a measurement."
        )
    if kind != "binary":
        return Target(name, levels, {level: index for index, level in enumerate(levels)})

    keys = [label_key(level) for level in levels]
    events = [label_key(label(value)) for value in positive]
    if events and not set(events) < set(keys):
        raise UserError(
            f"data.positive must name some, but not all, of the values of {quoted(name)}: "
            f"{listing(levels)}."
        )
    if not events and len(levels) > 2:
        by_site = {listing(sorted(values, key=natural_order), 5): file for file, values in sites}
        found = "; ".join(f"{file} has {values}" for values, file in list(by_site.items())[:4])
        raise UserError(
            f"The target {quoted(name)} must have two values, but has {len(levels):,} ({found}). "
            f"Mend them, list those that count as the event as in {setting('positive', levels[-1])}"
            ", or use recipe=softmax."
        )
    if not events:
        backwards = _NON_EVENT.fullmatch(keys[1]) and not _NON_EVENT.fullmatch(keys[0])
        events = [keys[0] if backwards else keys[1]]
    labels = {level: int(key in events) for level, key in zip(levels, keys, strict=True)}
    classes = [" or ".join(level for level in levels if labels[level] == i) for i in (0, 1)]
    return Target(name, classes, labels)
