"""The gradients at an optimum that a search found. The value's follows from the envelope theorem.

Where the rate is not what was maximised, as with unequal weights, that theorem does not apply: the optimum `z` moves
with the inputs `p`, and the rate `g` is not stationary in it. For the objective `f`, the total derivative is
`∂g/∂p + λ · ∂²f/∂z∂p`, where `−∂²f/∂z² λ = ∂g/∂z`.

`z` is in the objective's own variables. In the precoder itself, the curvatures would differ by as much as the SNR.
"""

from functools import partial

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import constant, where_defined, without_derivative
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import TINY, diagonal, eigh
from torchbdris.data.memory import require_memory
from torchbdris.engine.design import Design, joint_gradient, moved
from torchbdris.objectives.formulations import Formulation, Smoothed

# Directions whose curvature is below this fraction of the largest leave the objective unchanged.
_FLAT = 1e-12
_UNSOLVED = (
    "under constraints, a channel has a derivative only at an optimum that meets them. Select those with "
    "`solution.feasible & solution.converged`"
)
_OTHER_RATE = (
    "under constraints and under rate splitting, `rate` has a derivative only where it is what is maximised. "
    "Differentiate `value`"
)
_SPLIT = "rate splitting under constraints has no derivative, since the shares of the common stream end at a kink"


def at_optimum(
    form: Formulation, design: Design, value: Tensor, rate: Tensor, is_rate: bool, solved: Tensor, surface_moves: bool
) -> tuple[Tensor, Tensor]:
    """Return `value` and `rate` with the gradients that they have as the optimum moves, or with an error in their
    place.

    Args:
        is_rate: whether the rate is a multiple of the value.
        solved: under constraints, where they are met and their multipliers are known.
    """
    constrained, split = form.structure.constrained, form.structure.common_stream
    if constrained and split:
        return without_derivative(value.detach(), value, _SPLIT), without_derivative(rate.detach(), value, _SPLIT)
    if isinstance(form, Smoothed):
        smooth = form.smooth_nats(design.link.equivalent(), design.X, *design.tensors) / NATS_PER_BIT  # type: ignore[arg-type]
        value = value.detach() + (smooth - smooth.detach())
        rate = value * (rate / value).detach().nan_to_num(1) if is_rate else rate
    if constrained:
        value, rate = where_defined(value, solved, _UNSOLVED), where_defined(rate, solved, _UNSOLVED)
    if is_rate:
        return value, rate
    if constrained or split:
        return value, without_derivative(rate.detach(), value, _OTHER_RATE)
    return value, rate + _rate_correction(form, design, surface_moves)


def _gradient(objective: Formulation, design: Design, surface_moves: bool) -> Tensor:
    """Return `∂f/∂z`, `(N, size)`."""
    link, X, tensors = design
    assert X is not None
    _, D, E = objective.gradients(link.equivalent(), X, *tensors)
    return joint_gradient(link.gradient(D) if surface_moves else None, E)[:, 0]


def _multiplier(objective: Formulation, like: Design, size: int, surface_moves: bool, *tensors: Tensor) -> Tensor:
    design = trees.with_leaves(like, tensors)
    with torch.enable_grad():
        z = design.link.direct.real.new_zeros(len(design.link.direct), 1, size, requires_grad=True)
        design = moved(design, z, surface_moves, symmetrise=True)
        gradient = _gradient(objective, design, surface_moves).sum(0)
        rows = [torch.autograd.grad(entry, z, retain_graph=True)[0] for entry in gradient]
        Heq = design.link.equivalent()
        rate = objective.user_rates(Heq, objective.precoder(Heq, design.X), *design.tensors)  # type: ignore[arg-type]
        (pull,) = torch.autograd.grad(rate.sum(), z)
    hessian = torch.cat(rows, 1)
    # The variable of a user who is off is as stiff as the SNR. Scaled down, it does not make the others look flat.
    stiffness = diagonal(hessian).abs()
    scale = torch.maximum(stiffness, stiffness.quantile(0.75, 1, keepdim=True)).clamp_min(TINY).rsqrt()[:, None]
    curvatures, V = eigh((hessian + hessian.mT) * (scale.mT * scale) / -2)
    inverse = torch.where(curvatures > _FLAT * curvatures[:, -1:], 1 / curvatures, 0)
    V = scale.mT * V
    return (V @ (inverse[..., None] * (V.mT @ pull.mT)))[..., 0]


def _rate_correction(objective: Formulation, design: Design, surface_moves: bool) -> Tensor:
    """Return zero, with the gradient `λ · ∂²f/∂z∂p`."""
    link, X, _ = design
    assert X is not None
    size = 2 * X[0].numel() + surface_moves * link.step_shape.numel()
    if not size:
        return X.real.new_zeros(len(X))
    require_memory(4 * 8 * len(X) * size**2, f"the gradient of the rate under {objective}")
    multiplier = constant(partial(_multiplier, objective, design, size, surface_moves), *trees.leaves(design))
    change = (multiplier * _gradient(objective, design, surface_moves)).sum(1)
    return change - change.detach()
