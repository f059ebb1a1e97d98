"""Which elements form each group of a surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity
from torchbdris.core.surface import block_diagonal, diagonal_blocks


@dataclass(frozen=True, eq=False)
class Partition:
    """Groups are one axis of a tensor, so smaller ones are padded to `size` with elements that reach nobody.

    Attributes:
        size: that of the largest group.
        members: each group's elements, `(groups, size)`, with M for the padding. It is `None` for the usual case of
            equal groups of neighbours.

    Example:
        >>> tb.extending.Partition.of([[0, 2], [1]]).labels
        array([0, 1, 0])
    """

    elements: int
    size: int
    members: np.ndarray | None = None

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]]) -> "Partition":
        elements, size = sum(map(len, groups)), max(map(len, groups))
        members = np.array([[*group, *[elements] * (size - len(group))] for group in groups])
        return cls(elements, size, None if np.array_equal(members.ravel(), np.arange(elements)) else members)

    @classmethod
    def consecutive(cls, sizes: Sequence[int]) -> "Partition":
        if len(set(sizes)) == 1:
            return cls(sum(sizes), sizes[0])
        return cls.of([range(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)])

    @property
    def regular(self) -> bool:
        return self.members is None

    @property
    def count(self) -> int:
        return self.elements // self.size if self.members is None else len(self.members)

    @property
    def _places(self) -> np.ndarray:
        """Return where each element is among the padded ones."""
        return np.arange(self.elements) if self.members is None else self.members.ravel().argsort()[: self.elements]

    @property
    def labels(self) -> np.ndarray:
        """Return each element's group, `(M,)`."""
        return self._places // self.size

    def within(self, other: "Partition") -> bool:
        """Whether each group lies inside one of the `other`'s."""
        return len(np.unique(self.labels * other.count + other.labels)) == self.count

    def split(self, rows: Tensor) -> Tensor:
        """Return `(..., M, n)` as `(..., groups, size, n)`."""
        if self.members is None:
            return rows.unflatten(-2, (-1, self.size))
        return torch.nn.functional.pad(rows, (0, 0, 0, 1))[..., torch.from_numpy(self.members).to(rows.device), :]

    def joined(self, rows: Tensor) -> Tensor:
        """Undo `split`."""
        rows = rows.flatten(-3, -2)
        return rows if self.members is None else rows[..., torch.from_numpy(self._places).to(rows.device), :]

    def blocks(self, matrix: Tensor) -> Tensor:
        """Return `(..., M, M)` as `(..., groups, size, size)`, without what lies between the groups."""
        if self.members is None:
            return diagonal_blocks(matrix, self.size)
        index = torch.from_numpy(self.members).to(matrix.device)
        return torch.nn.functional.pad(matrix, (0, 1, 0, 1))[..., index[:, :, None], index[:, None]]

    def dense(self, blocks: Tensor) -> Tensor:
        """Undo `blocks`."""
        if self.members is None:
            return block_diagonal(blocks)
        group, place = (torch.from_numpy(x).to(blocks.device) for x in np.divmod(self._places, self.size))
        return blocks[..., group[:, None], place[:, None], place] * (group[:, None] == group)

    def as_equal(self, blocks: Tensor) -> Tensor:
        """The same surface in equal blocks of neighbours. Where the groups are not such, that is one whole matrix."""
        return blocks if self.members is None else self.dense(blocks).unsqueeze(-3)

    def each(self, function: Callable[[Tensor], Tensor], blocks: Tensor) -> Tensor:
        """Return `function` of square `blocks` `(..., groups, r, r)`, with the identity on their padding."""
        if self.members is None:
            return function(blocks)
        sizes, parts = np.minimum((self.members < self.elements).sum(1), blocks.shape[-1]), []
        for size in np.unique(sizes).tolist():
            alike = torch.from_numpy(np.flatnonzero(sizes == size)).to(blocks.device)
            part = function(blocks[..., alike, :size, :size])
            padding = identity(blocks).to(part.dtype)
            padding[:size] = 0
            parts.append(torch.nn.functional.pad(part, (0, len(padding) - size) * 2) + padding)
        return torch.cat(parts, -3)[..., torch.from_numpy(sizes.argsort(kind="stable").argsort()).to(part.device), :, :]

    def __str__(self) -> str:
        if self.members is None:
            return f"groups of {self.size}"
        sizes = list(map(str, (self.members < self.elements).sum(1)))
        return f"groups of {', '.join(sizes[:8])}{', ...' if len(sizes) > 8 else ''}"
