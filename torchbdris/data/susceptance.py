"""The lossless reciprocal network that realises a surface."""

import torch
from torch import Tensor

from torchbdris.data.checks import check_impedance, in_realisation
from torchbdris.data.memory import COMPLEX_BYTES, require_memory


def susceptance(factor: Tensor, impedance: float | str) -> Tensor:
    """The real symmetric `B` of least norm whose `Θ = (I + jZ₀B)⁻¹ (I − jZ₀B)` acts like the factor's, per group.

    `Θ V* = V` is the same as `Z₀B Re V = −Im V`. That fixes `B` on the span of `Re V`; the rest is set to zero.
    """
    impedance = check_impedance(impedance)
    require_memory(factor.shape[:-1].numel() * factor.shape[-2] * COMPLEX_BYTES, "the susceptance matrix")
    V = factor.detach().to(torch.complex128)
    # One Newton-Schulz step restores the orthonormality that single precision rounds away.
    V = 1.5 * V - 0.5 * V @ (V.mH @ V)
    E, cosines, Ot = torch.linalg.svd(V.real, full_matrices=False)
    infinite = cosines[..., -1] < torch.finfo(factor.dtype).eps ** (2 / 3)
    if infinite.any():
        *realisation, group = infinite.nonzero()[0].tolist()
        raise ValueError(
            f"no finite susceptance realises group {group}{in_realisation(realisation)}: its scattering matrix has an "
            "eigenvalue of -1, a short circuit, inside the reduced space, where the rest of the surface cannot move it"
        )
    tangents = V.imag @ Ot.mT / cosines[..., None, :]
    core = E.mT @ tangents
    outside = tangents - E @ core
    # `core` is symmetric. Its lower triangle was divided by the larger cosines, so it is the more accurate one.
    half = (E @ (core.tril() + core.tril(-1).mT) / 2 + outside) @ E.mT
    return (-(half + half.mT) / impedance).to(factor.dtype.to_real())
