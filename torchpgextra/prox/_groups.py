"""The group lasso."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arguments import Dim, Values, axes, dims, weights
from ._operator import Operator, norms, widened


class GroupLasso(Operator):
    """f(x) = Σ_g weight_g·‖x_g‖₂, which sets whole groups of entries to zero.

    By default each row x[i] is a group, and a vector is one group.

    Args:
        weight: One number, or one for each group.
        groups: Disjoint lists of indices into the flattened parameter, such as [[0, 1], [2, 3]];
            entries in no list go free. Or a label for each entry, such as [0, 0, 1, 1], where −1
            goes free.
        dim: In place of `groups`, the axes that the norms run along: 0 makes each column of a
            matrix a group.
    """

    def __init__(self, weight: Values = 1.0, groups: Any = None, *, dim: Dim = None) -> None:
        if groups is not None and dim is not None:
            raise ValueError("groups and dim both say what the groups are. Give only one.")
        self.weight = weights("weight", weight)
        self.dim = dims(dim)
        self.groups: list[list[int]] | None = None
        if groups is None:
            return
        self.groups, self._entries = _index_lists(groups)
        members = [index for group in self.groups for index in group]
        if not members or min(members) < 0 or len(set(members)) < len(members):
            raise ValueError(
                "groups must hold indices from 0 up, each at most once: overlapping groups have "
                f"no closed-form prox. Got {groups!r:.80}."
            )
        self._last = max(members)
        self._members = torch.tensor(members)
        self._owners = torch.repeat_interleave(torch.tensor(list(map(len, self.groups))))

    def _prox_(self, rows: Tensor, step: float) -> None:
        points = widened(rows)
        lengths, weight = self._lengths_and_weights(points)
        threshold = step * weight
        kept = torch.where(lengths <= threshold, 0.0, 1 - threshold / lengths)
        if self.groups is not None:
            by_entry = kept.new_ones(len(rows), rows[0].numel())
            by_entry[:, self._members] = kept[:, self._owners]
            kept = by_entry.view(rows.shape)
        # Adding 0 turns −0 into 0.
        rows.copy_(points * kept + 0)

    def _value(self, rows: Tensor) -> Tensor:
        lengths, weight = self._lengths_and_weights(widened(rows))
        return (weight * lengths).sum()

    def _lengths_and_weights(self, points: Tensor) -> tuple[Tensor, Any]:
        if self.groups is not None:
            lengths = self._listed_lengths(points.reshape(len(points), -1), len(self.groups))
            return lengths, self._fitted(self.weight, lengths, "groups")
        inner = axes(self.dim, points)
        if self.dim is None and len(inner) > 1:
            inner = inner[1:]
        lengths = norms(points, inner) if inner else points.abs()
        per_group = lengths.squeeze(inner)
        weight = self._fitted(self.weight, per_group, "groups")
        if isinstance(weight, Tensor):
            weight = weight.expand(per_group.shape).reshape(lengths.shape)
        return lengths, weight

    def _listed_lengths(self, points: Tensor, count: int) -> Tensor:
        entries = points.shape[1]
        if self._last >= entries or self._entries not in (None, entries):
            raise ValueError(
                f"groups does not fit a parameter of {entries} entries: it describes "
                f"{self._entries or self._last + 1}. Give the operator only to the parameter "
                "that it suits, through a parameter group or register_prox."
            )
        sizes = points[:, self._members].abs()
        owners = self._owners.to(points.device).expand_as(sizes)
        tiny = points.new_full((len(points), count), torch.finfo(points.dtype).tiny)
        units = tiny.scatter_reduce(1, owners, sizes.detach(), "amax")
        squares = torch.zeros_like(units).scatter_add(
            1, owners, (sizes / units.gather(1, owners)) ** 2
        )
        # The root has no gradient at 0, so a group of zeros takes a branch of its own.
        return torch.where(squares == 0, 0.0, squares.clamp_min(tiny).sqrt() * units)


def _index_lists(groups: Any) -> tuple[list[list[int]], int | None]:
    """Each group's indices, and the parameter's number of entries if `groups` tells it."""
    if not np.iterable(groups):
        raise TypeError(f"groups must be lists of indices, or a label for each entry: {groups!r}.")
    if all(np.ndim(_on_host(group)) == 1 for group in groups):
        return [_integers(group).tolist() for group in groups], None
    labels = _integers(groups)
    order = np.argsort(labels, kind="stable")
    order = order[labels[order] >= 0]
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return [group.tolist() for group in np.split(order, starts)], len(labels)


def _on_host(given: Any) -> Any:
    return given.cpu().numpy() if isinstance(given, Tensor) else given


def _integers(given: Any) -> np.ndarray:
    array = np.asarray(_on_host(given))
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"groups must hold flat lists of whole numbers, got {given!r:.80}.")
    return array.astype(np.int64)
