"""The step-free method of Santamaria et al. (ICASSP 2026)."""

import math

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_gradient
from torchbdris.core.linalg import identity, normalised
from torchbdris.core.link import Link
from torchbdris.core.manifold import ascent
from torchbdris.engine.design import Outcome
from torchbdris.solvers.ascent.alternation import alternate
from torchbdris.solvers.methods.elementwise import sweep
from torchbdris.solvers.starts.surfaces import TIE_WEIGHT, tie_break


def phase_sweep(link: Link, uniform: bool, *, tolerance: float = 1e-4, max_iterations: int = 200) -> Outcome:
    """An iteration turns `Q` to the gradient's eigenvectors, which leaves `Θ` unchanged, and sweeps their phases.

    As published, the surface is optimised for an even power split, and waterfilling comes once, at the end.
    """
    isotropic = identity(link.direct) / math.sqrt(link.direct.shape[-1])

    def improve(link: Link, rate: Tensor) -> Link:
        _, D = rate_and_gradient(link.equivalent(), True)
        gradient = ascent(normalised(link.sensitivity(D)))
        rotation = link.groups.each(lambda S: torch.linalg.eigh(S)[1], gradient + TIE_WEIGHT * tie_break(link).real)
        return sweep(link.rotated(rotation.to(D.dtype)), isotropic)

    return alternate(link, improve, uniform, tolerance, max_iterations, isotropic=True)
