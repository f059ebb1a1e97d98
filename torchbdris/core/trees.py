"""Nested tuples of tensors whose first axis is the channel."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.core.devices import readable
from torchbdris.core.linalg import select

T = TypeVar("T")


class Node:
    """An object that counts as a tree, although it is no tuple."""

    def branches(self) -> tuple[Any, ...]:
        """The trees that it holds."""
        raise NotImplementedError

    def rebuilt(self, *branches: Any) -> Self:
        """Return one like it, around other branches."""
        raise NotImplementedError


def each(function: Callable[..., Tensor], first: T, *others: T) -> T:
    """Return `function` of the corresponding tensors of several trees. All else stays as it is in the first."""
    return _mapped(function, [(first, *others)])[0]


def _mapped(function: Callable[..., Tensor], groups: Iterable[tuple[Any, ...]]) -> list[Any]:
    """A search calls this at every step, so a leaf costs no call of its own."""
    results = []
    for group in groups:
        first = group[0]
        if isinstance(first, Tensor):
            first = function(*group)
        elif isinstance(first, tuple) and first:
            first = getattr(first, "_make", tuple)(_mapped(function, zip(*group, strict=True)))
        elif isinstance(first, Node):
            first = first.rebuilt(*_mapped(function, zip(*(node.branches() for node in group), strict=True)))
        results.append(first)
    return results


def leaves(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    each(lambda tensor: found.append(tensor) or tensor, tree)  # type: ignore[func-returns-value]
    return found


def with_leaves(tree: T, tensors: Sequence[Tensor]) -> T:
    """Return `tree` with other leaves."""
    supply = iter(tensors)
    return each(lambda _: next(supply), tree)


def take(tree: T, index: Tensor) -> T:
    return each(lambda tensor: tensor.index_select(0, index), tree)


def put(tree: T, index: Tensor, part: T) -> T:
    """Return `tree`, with `part` in place of the channels at `index`."""
    return each(lambda whole, some: whole.index_copy(0, index, some), tree, part)


def stack(trees: Sequence[T]) -> T:
    """The channels of all `trees`, one after another."""
    return trees[0] if len(trees) == 1 else each(lambda *tensors: torch.cat(tensors), *trees)


def choose(mask: Tensor, new: T, old: T) -> T:
    """Return `new` for the channels where `mask` holds, and `old` for the others."""
    return each(lambda a, b: a if a is b else select(mask, a, b), new, old)


def renewed(tree: T, mask: Tensor, function: Callable[..., T], *arguments: Any) -> T:
    """Return `tree`, with `function(*arguments)` for the channels where `mask` holds. It may overwrite `tree`.

    A CPU computes only those. A GPU computes them all, and so need not be waited for.
    """
    if not readable(mask):
        return choose(mask.bool(), function(*arguments), tree)
    rows = mask.nonzero()
    if rows.shape[0] in (0, mask.shape[0]):
        return function(*arguments) if rows.shape[0] else tree
    rows = rows.view(-1)
    return each(lambda whole, some: whole.index_copy_(0, rows, some), tree, function(*take(arguments, rows)))
