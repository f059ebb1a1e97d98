"""A diagonal surface, held as its vector of reflections."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.boundary import eager
from torchbdris.data.memory import require_memory


class Diagonal:
    """What `tb.diagonal` returns. It has a type of its own, since a batch of M vectors looks like one matrix.

    Attributes:
        entries: the reflections, `(..., M)`.

    Example:
        >>> tb.diagonal(torch.ones(3, 8)).shape
        torch.Size([3, 8, 8])
    """

    def __init__(self, entries: Tensor, placed: bool = True) -> None:
        self.entries, self._placed = entries, placed

    def on(self, device: torch.device | None) -> Tensor:
        """The entries. If they came as an array, and so chose no device, they go to `device`."""
        return self.entries if self._placed or device is None else self.entries.to(device)

    @property
    def shape(self) -> torch.Size:
        return torch.Size((*self.entries.shape, self.entries.shape[-1]))

    @property
    @eager
    def theta(self) -> Tensor:
        """The dense surface, `(..., M, M)`."""
        require_memory(self.entries.nbytes * self.shape[-1], f"the dense surface of shape {tuple(self.shape)}")
        return torch.diag_embed(self.entries)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.theta.numpy(force=True), dtype)

    def __repr__(self) -> str:
        return f"diagonal({self.entries!r})"
