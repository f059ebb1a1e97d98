"""The shapes in which a user's function may return a surface and a precoder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import energy
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_tensor, fits_into
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import SINGLE
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import diagonal

Seen = Channel | Sounding

_ARRAYS = (Tensor, np.ndarray, list)


class Answer(NamedTuple):
    """A surface, and the precoder in √W if there is one."""

    surface: Scored | Tensor | Diagonal
    precoder: Tensor | None = None

    @classmethod
    def of(cls, output: Any, device: torch.device) -> "Answer":
        """What a function returned, as tensors on `device`. A list with an answer for each channel is stacked."""
        if isinstance(output, list) and output and all(isinstance(x, tuple) and len(x) == 2 for x in output):
            output = tuple(map(list, zip(*output, strict=True)))
        is_pair = isinstance(output, tuple | list) and len(output) == 2 and not _is_stack(output)
        surface, precoder = output if is_pair else (output, None)
        if not isinstance(surface, (Scored, Diagonal, *_ARRAYS)) or not isinstance(precoder, (*_ARRAYS, type(None))):
            got = f"({type(surface).__name__}, {type(precoder).__name__})" if is_pair else type(output).__name__
            raise ValueError(f"it must be a tb.Solution, a theta, or (theta, precoder); it returned {got}")
        surface = surface if isinstance(surface, Scored | Diagonal) else _tensor(surface, "the surface", device)
        return cls(surface, None if precoder is None else _tensor(precoder, "the precoder", device))

    def read_for(self, seen: Seen, shared: bool, power: float) -> "Answer":
        """Return the answer for these channels, with reflections as a `tb.diagonal`, and a single beam as a column."""
        (surface, precoder), batch = self, tuple(seen.batch_shape)
        if precoder is not None and precoder.shape == (*batch, seen.tx_antennas):
            if precoder.shape[:-1] == (seen.tx_antennas,) != (1,) and energy(precoder) <= power * (1 + SINGLE):
                raise ValueError(
                    f"the precoder of shape {tuple(precoder.shape)} could be one matrix for the whole batch, or a beam "
                    "for each channel. Give it all its axes, (..., Nt, streams)"
                )
            precoder = precoder[..., None]
        return Answer(_surface_for(surface, seen, shared) if isinstance(surface, Tensor) else surface, precoder)


def _surface_for(array: Tensor, seen: Seen, shared: bool) -> Tensor | Diagonal:
    """Read matrices `(..., M, M)`, or reflections `(..., M)`, `(..., M, 1)` or `(..., 1, M)`.

    There is a surface for each channel, or else one for them all.
    """
    size, own = seen.elements, surfaces_of(seen, shared)
    if (
        own == (size,) != (1,)
        and array.shape == (size, size)
        and 0 < torch.linalg.matrix_norm(array.to(torch.complex128), 2) <= 1 + SINGLE
    ):
        raise ValueError(
            f"the surface of shape {(size, size)} could be one matrix for all {size} channels, or the reflections of "
            "each. Return theta[None] for the first, or tb.diagonal(reflections) for the second"
        )
    kinds = [axes for axes in ((size, size), (size,), (size, 1), (1, size)) if array.shape[-len(axes) :] == axes]
    for_each = [axes for axes in kinds if _is_for_each(array.shape[: -len(axes)], tuple(seen.batch_shape), shared)]
    for axes in for_each or [axes for axes in kinds if set(array.shape[: -len(axes)]) <= {1}]:
        return array if axes == (size, size) else diagonal(array.flatten(-len(axes)))
    raise ValueError(
        f"the surface has the shape {tuple(array.shape)}. For these channels it must be matrices "
        f"{(*own, size, size)} or reflections {(*own, size)}"
    )


def surfaces_of(seen: Seen, shared: bool) -> tuple[int, ...]:
    """The batch axes along which the surface may change."""
    return tuple(seen.batch_shape[: -1 if shared else None])


def check_shared(surfaces: int) -> None:
    """Refuse more than one surface for the subcarriers of a realisation that share theirs."""
    if surfaces > 1:
        raise ValueError('each subcarrier has a surface of its own, but they share one. sharing="none" allows that')


def _is_for_each(own: Sequence[int], batch: tuple[int, ...], shared: bool) -> bool:
    """Return whether each channel has a surface of its own.

    The subcarriers of a realisation may share its surface, as an axis of length 1.
    """
    if tuple(own) in (batch, batch[:-1] if shared else batch):
        return True
    return len(own) == len(batch) > 1 and own[0] == batch[0] and fits_into(own, batch)


def _is_stack(parts: Sequence[Any]) -> bool:
    """Whether a list of two holds two surfaces, and not a surface and a precoder."""
    shapes = {getattr(part, "shape", ()) for part in parts}
    return isinstance(parts, list) and len(shapes) == 1 and len(shapes.pop()) <= 2


def _tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if isinstance(value, list) and value and all(isinstance(x, Tensor) and x.shape == value[0].shape for x in value):
        value = torch.stack(value)
    # A copy, since a function may write its next answer into the same array.
    return as_tensor(value, name).detach().to(device, copy=True)


def joined(parts: Sequence[tuple[Answer, Seen]], shared: bool) -> Answer:
    """The answers for some batches of channels, with all their surfaces along one axis. None may be a `Scored`."""
    compact = all(isinstance(answer.surface, Diagonal) for answer, _ in parts)
    count = sum(torch.Size(surfaces_of(seen, shared)).numel() for _, seen in parts)
    require_memory(2 * count * parts[0][1].elements ** (2 - compact) * COMPLEX_BYTES, f"{count} surfaces")
    if len({answer.precoder is None for answer, _ in parts}) > 1:
        raise ValueError("some channels have a precoder, and others have none")
    streams = max(answer.precoder.shape[-1] if answer.precoder is not None else 0 for answer, _ in parts)
    surfaces, precoders = [], []
    for (surface, W), seen in parts:
        theta = surface.on(seen.device)[..., None] if isinstance(surface, Diagonal) and compact else surface
        theta = as_tensor(theta, "the surface", seen.device)
        batch = surfaces_of(seen, shared)
        if shared and theta.ndim > len(batch) + 2:
            check_shared(theta.shape[-3])
            theta = theta.squeeze(-3)
        surfaces.append(_flat(theta, "the surface", batch, 0))
        if W is not None:  # Waterfilling may leave each channel another number of streams.
            W = torch.nn.functional.pad(W, (0, streams - W.shape[-1]))
            precoders.append(_flat(W, "the precoder", seen.batch_shape, shared))
    theta = torch.cat(surfaces)
    return Answer(diagonal(theta[..., 0]) if compact else theta, torch.cat(precoders) if precoders else None)


def _flat(matrices: Tensor, name: str, batch: Sequence[int], kept: int) -> Tensor:
    """Along one batch axis, and the last `kept` of `batch`."""
    matrices = matrices.reshape(matrices.shape[-2:]) if set(matrices.shape[:-2]) == {1} else matrices
    if matrices.ndim < 2 or not fits_into(matrices.shape[:-2], batch):
        raise ValueError(f"{name} has the shape {tuple(matrices.shape)}, which does not fit a batch of {tuple(batch)}")
    matrices = matrices.expand(*batch, -1, -1)
    return matrices.reshape(-1, *matrices.shape[-2 - kept :])


def arranged(answer: Answer, order: Tensor, batch: Sequence[int]) -> Answer:
    """An answer with one batch axis, in this `order` and with these batch axes."""

    def each(tensor: Tensor) -> Tensor:
        return tensor[order].reshape((*batch, *tensor.shape[1:]))

    surface, W = answer
    if isinstance(surface, Solution):
        return Answer(surface._mapped(each))
    surface = diagonal(each(surface.entries)) if isinstance(surface, Diagonal) else each(as_tensor(surface, "theta"))
    return Answer(surface, None if W is None else each(W))
