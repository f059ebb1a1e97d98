"""How far a surface is from what can be built, beyond the rounding of its numbers."""

import torch
from torch import Tensor

from torchbdris.core.autodiff import constant, exporting, require
from torchbdris.core.linalg import identity
from torchbdris.core.partition import Partition
from torchbdris.core.surface import diagonal_blocks
from torchbdris.data.checks import beyond, worst
from torchbdris.data.surface import Surface, distinct

# Some hundred roundings in single precision, as `matrix_exp` or an inverse leaves. It adds 3e-4 bit to a stream.
SINGLE, _DOUBLE = 1e-4, 1e-8


def rounding(tensor: Tensor) -> float:
    """The relative error to allow. Numbers that were widened from single precision count as single."""
    values = distinct(tensor)
    return SINGLE if exporting() or (values.to(torch.complex64) == values).all() else _DOUBLE


def check_passive(surface: Surface, slack: float = 0.0, name: str = "the surface") -> None:
    """Raise if any surface gives out more power than it receives. `slack` is the least rounding to allow."""
    V, core = surface
    if V is not None:
        V = distinct(V, 3)
        wide = V.to(torch.complex128)
        gram = wide.mH @ wide
        # A square factor may also be zero, for no surface.
        target = identity(V) * (gram.any((-2, -1), keepdim=True) if V.shape[-1] == V.shape[-2] else 1)
        fault = "the surface's factor is not orthonormal"
        if found := beyond((gram - target).abs().amax((-3, -2, -1)), rounding(V), fault):
            raise ValueError(f"{fault}: VᴴV − I reaches {found[0]:.3g}{found[1]}")
    if core is not None and exporting():
        require(torch.linalg.svdvals(core.detach()) <= 1 + SINGLE, f"{name} amplifies")
    elif core is not None:
        blocks = core if V is not None else diagonal_blocks(distinct(core, 3), surface.group_size).flatten(-4, -3)
        constant(lambda plain: _check_gain(plain, slack, name), blocks)


def _check_gain(blocks: Tensor, slack: float, name: str) -> None:
    limit, wide = 1 + max(rounding(blocks), slack), blocks.to(torch.complex128)
    # Cholesky answers at a tenth of the cost of the singular values.
    if torch.linalg.cholesky_ex(limit**2 * identity(wide) - wide.mH @ wide).info.any():
        gain, place = worst(torch.linalg.matrix_norm(wide, 2).amax(-1))
        raise ValueError(
            f"{name} amplifies: its largest singular value is {gain:.9g}{place}, and that of a passive one is at "
            "most 1. tb.nn.Projection maps any matrix to a feasible one, and tb.architectures.Active models amplifiers"
        )


def violations(
    surface: Surface, groups: Partition, *, symmetric: bool = True, lossless: bool = False, slack: float = 0.0
) -> list[str]:
    """Describe each way in which `surface` is not of this kind. Having no surface at all is no fault."""
    size, whole = surface.leading.shape[-2], surface.elements
    inside = groups.size % size == 0 if groups.regular else Partition(whole, size).within(groups)
    # A factor is lossless, and symmetric unless it has a core.
    if inside and not (symmetric and surface.core is not None) and not (lossless and surface.factor is None):
        return []
    theta = distinct(surface.blocks(), 3) if inside else distinct(surface.dense()).unsqueeze(-3)
    errors = {}
    if not inside:
        group = torch.from_numpy(groups.labels).to(theta.device)
        errors[f"it joins elements outside {groups}: an entry there"] = theta * (group[:, None] != group)
    if symmetric:
        errors["it is not symmetric: Θ − Θᵀ"] = theta - theta.mT
    if lossless:
        errors["it is not lossless: ΘᴴΘ − I"] = (theta.mH @ theta - identity(theta)) * has_surface(theta)
    return beyond_rounding(errors, surface, slack)


def is_symmetric(surface: Surface) -> bool:
    """Whether `Θ = Θᵀ`, up to the rounding of single precision."""
    return not violations(surface, Partition(surface.elements, surface.elements), slack=SINGLE)


def has_surface(blocks: Tensor) -> Tensor:
    """Whether each of a batch has a surface at all, `(..., 1, 1, 1)`."""
    return blocks.detach().any((-3, -2, -1), keepdim=True)


def beyond_rounding(errors: dict[str, Tensor], surface: Surface, slack: float = 0.0) -> list[str]:
    """Describe those of the named `errors` `(..., groups, k, k)` that the rounding of `surface` does not explain."""
    tolerance = max(rounding(surface.leading), slack)
    found = {text: beyond(x.abs().amax((-3, -2, -1)), tolerance, f"{text} is not zero") for text, x in errors.items()}
    return [f"{text} reaches {each[0]:.3g}{each[1]}" for text, each in found.items() if each]
