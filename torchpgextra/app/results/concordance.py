"""Harrell's C: how often, of two rows, the one with the earlier event has the larger hazard."""

import numpy as np


def concordance(z: np.ndarray, event: np.ndarray, time: np.ndarray) -> tuple[float | None, int]:
    """C, with tied hazards counting half, and the number of pairs whose order is known."""
    # In this order, the rows known to outlast an event are those before its tied events.
    order = np.lexsort((event, -time))
    rank, event, time = np.unique(z, return_inverse=True)[1][order], event[order], time[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(time) != 0) | (np.diff(event) != 0)])
    events = np.flatnonzero(event)
    before = starts[np.searchsorted(starts, events, "right") - 1]
    pairs, size, score = int(before.sum()), len(z), 0.0
    # The rows before a position are a few aligned blocks, one for each of its binary digits.
    for digit in range(size.bit_length()):
        keys = np.sort((np.arange(size) >> digit) * size + rank)
        asking = (before >> digit) & 1 == 1
        block = (before[asking] >> digit) - 1
        own = block * size + rank[events[asking]]
        lower = np.searchsorted(keys, own, "left") + np.searchsorted(keys, own, "right")
        score += float((lower / 2 - (block << digit)).sum())
    return (score / pairs if pairs else None), pairs
