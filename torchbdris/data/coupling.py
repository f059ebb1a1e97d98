"""The checks on a coupling matrix, and on the links between several surfaces."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import exporting, require, unwrapped
from torchbdris.core.linalg import identity
from torchbdris.data.checks import as_matrices, beyond, check_integer, check_list, worst
from torchbdris.data.memory import COMPLEX_BYTES, require_memory

# Measurements and field solvers leave about 1e-3.
_MOST_ASYMMETRY = 0.02
# As a share of the strongest coupling between two elements. Above it, the symmetric part is a poor stand-in.
_ONE_WAY = 0.1
_NOTHING_BACK, _ROUNDINGS = 1e-3, 8
# A resonance magnifies the rounding of `Θ` by up to 1 / (1 − ‖S‖).
_MARGINS = {torch.complex128: 1e-10, torch.complex64: 1e-4}


def check_coupling(S: Tensor) -> None:
    """Raise unless each `S` is passive and nearly symmetric."""
    require_memory(4 * S.numel() * COMPLEX_BYTES, f"checking a coupling of shape {tuple(S.shape)}")
    wide, limit = unwrapped(S).to(torch.complex128), 1 - _MARGINS[S.dtype]
    failed = torch.linalg.cholesky_ex(limit**2 * identity(wide) - wide.mH @ wide).info
    if exporting():
        require(failed == 0, "the coupling is not passive")
    elif failed.any():
        gain, place = worst(torch.linalg.matrix_norm(wide.nan_to_num(), 2))
        if gain > 1 + _MARGINS[S.dtype]:
            hint = ". It takes S-parameters; for impedances, use tb.Channel.from_impedances" * (gain > 2)
            raise ValueError(
                f"the coupling is not passive: its largest singular value is {gain:.6g}{place}, which is "
                f"{gain - 1:.3g} above 1{hint}"
            )
        raise ValueError(
            f"the coupling is too near the limit of being passive for {S.dtype}: its largest singular value is "
            f"{gain:.12g}{place}, and must be {1 - limit:.0e} below 1. Give each element some loss, as real ones have"
            + ", or use complex128"
            * (S.dtype == torch.complex64)
        )
    if found := beyond((wide - wide.mT).abs().amax((-2, -1)), _MOST_ASYMMETRY, "the coupling is not symmetric"):
        asymmetry, place = found
        raise ValueError(
            f"the coupling is not symmetric: S − Sᵀ reaches {asymmetry:.3g}{place}, and that of a reciprocal array "
            f"stays below {_MOST_ASYMMETRY:g}. Check the order of its ports, and its axes"
        )


def is_one_way(S: Tensor) -> bool:
    """Whether any `S` is far from symmetric for its own scale, or holds a one-way link, however weak it is."""
    S = unwrapped(S)
    sizes, asymmetry = (S * (1 - identity(S))).abs(), (S - S.mT).abs()
    noise = _ROUNDINGS * torch.finfo(sizes.dtype).eps * S.abs().amax((-2, -1))
    # Beside a strong symmetric part, a one-way link shows in pairs that have next to nothing coming back.
    unanswered = (asymmetry * (sizes.mT < _NOTHING_BACK * sizes)).square().sum((-2, -1))
    one_way = (asymmetry.amax((-2, -1)) > _ONE_WAY * sizes.amax((-2, -1)) + noise) | (
        4 * unanswered > asymmetry.square().sum((-2, -1)) + (S.shape[-1] * noise) ** 2
    )
    if exporting():
        require(~one_way, "an exported program cannot serve a coupling that is much stronger one way than the other")
    return not exporting() and bool(one_way.any())


def check_surfaces(surfaces: Any, elements: int) -> tuple[int, ...]:
    """Return each surface's number of elements."""
    if surfaces is None:
        return (elements,)
    sizes = tuple(check_integer(size, "each of surfaces") for size in check_list(surfaces, "surfaces", "[12, 12]"))
    if sum(sizes) != elements:
        raise ValueError(f"surfaces={list(sizes)} have {sum(sizes)} elements, but the channel has M={elements}")
    return sizes


def check_pair(pair: Any, count: int) -> tuple[int, int]:
    """Return `(to, from)`, for a link between two of `count` surfaces."""
    if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
        raise ValueError(f"a link between surfaces is named by a pair (to, from), such as (1, 0); got {pair!r}")
    target, source = (check_integer(index, "the number of a surface", 0) for index in pair)
    if max(target, source) >= count:
        advice = ". Say which elements form each with surfaces=[...]" * (count == 1)
        raise ValueError(f"between names surface {max(target, source)}, but the last one is {count - 1}{advice}")
    return target, source


def check_between(between: Any, sizes: tuple[int, ...], device: torch.device | None) -> dict[tuple[int, int], Tensor]:
    if not isinstance(between, Mapping):
        raise ValueError(f"between must map (to, from) to a matrix, as in {{(1, 0): D}}; got {type(between).__name__}")
    links = {}
    for pair, link in between.items():
        target, source = check_pair(pair, len(sizes))
        links[target, source] = D = as_matrices(link, f"between[{target}, {source}]", device)
        if D.shape[-2:] != (sizes[target], sizes[source]):
            raise ValueError(
                f"between[{target}, {source}] carries surface {source} to surface {target}, so it must be "
                f"(..., {sizes[target]}, {sizes[source]}); got shape {tuple(D.shape)}"
            )
    most_bounces(list(links))
    return links


def most_bounces(pairs: Sequence[tuple[int, int]]) -> int:
    """How many of the links `(to, from)` a wave can take in a row."""
    sources = {target: [source for other, source in pairs if other == target] for target, _ in pairs}
    depths: dict[int, int] = {}
    try:
        for surface in graphlib.TopologicalSorter(sources).static_order():
            depths[surface] = max((depths[source] + 1 for source in sources.get(surface, ())), default=0)
    except graphlib.CycleError as error:
        raise ValueError(
            f"the links between surfaces run one way, but these form a cycle: {' → '.join(map(str, error.args[1]))}. "
            "Waves that go back and forth belong in coupling="
        ) from None
    return max(depths.values(), default=0)
