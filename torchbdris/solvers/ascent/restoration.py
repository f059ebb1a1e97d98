"""The last step under constraints. The method of multipliers comes near them, and Newton's method makes them hold."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY, diagonal, identity, left_divide
from torchbdris.core.multipliers import violation
from torchbdris.engine.design import Design, joint_gradient, moved
from torchbdris.objectives.base import gradients_of
from torchbdris.objectives.formulations import Smoothed

# A margin that binds is brought to this, so that rounding leaves it above zero.
_SLACK = 1e-8
# A margin binds if it has a multiplier, and is below this.
_NEAR = 1e-2
_STEPS, _LONGEST = 12, 0.3
_MOST_COPIES = 4096


def restored(form: Smoothed, design: Design) -> Design:
    """The nearest design whose margins hold; or where the steps find none, the one that misses least."""
    assert design.X is not None
    rows = torch.arange(len(design.X), device=design.X.device)
    margins = _margins(form, design)
    binding = (form.prices(design.link.equivalent(), design.X) > 0) & (margins < _NEAR)
    best, least = design, violation(margins)
    for _ in range(_STEPS):
        binding = binding | (margins < 0)
        going = ((margins - _SLACK).abs() * binding).amax(1).gt(_SLACK).nonzero().view(-1)
        if not len(going):
            break
        rows, design, margins, binding = trees.take((rows, design, margins, binding), going)
        design = moved(design, _step(_jacobian(form, design, binding), (_SLACK - margins) * binding))
        margins = _margins(form, design)
        better = (violation(margins) <= least[rows]).nonzero().view(-1)
        best, least = trees.put((best, least), rows[better], trees.take((design, violation(margins)), better))
    return best


def _margins(form: Smoothed, design: Design) -> Tensor:
    link, X, tensors = design
    Heq = link.equivalent()
    return form.margins(Heq, form.precoder(Heq, X), *tensors)  # type: ignore[arg-type]


def _jacobian(form: Smoothed, design: Design, binding: Tensor) -> Tensor:
    """The gradients of the margins that bind, and zeros for the others, `(N, n, P)`."""

    def margin(Heq: Tensor, X: Tensor, which: Tensor, *tensors: Tensor) -> Tensor:
        return form.margins(Heq, form.precoder(Heq, X), *tensors).gather(1, which)[:, 0]

    gradients = []
    for pairs in binding.nonzero().split(_MOST_COPIES):
        link, X, tensors = trees.take(design, pairs[:, 0])
        _, D, E = gradients_of(margin, link.equivalent(), X, (pairs[:, 1:], *tensors))  # type: ignore[arg-type]
        gradients.append(joint_gradient(link.gradient(D), E)[:, 0])
    rows = torch.cat(gradients).nan_to_num(0, 0, 0)
    return rows.new_zeros(*binding.shape, rows.shape[1]).index_put_((binding,), rows)


def _step(jacobian: Tensor, changes: Tensor) -> Tensor:
    """The shortest step that makes these `changes` to first order, `(N, 1, P)`. A ridge serves margins that repeat."""
    gram = jacobian @ jacobian.mT
    ridge = identity(gram) * (1e-10 * diagonal(gram)[:, None, :] + TINY**0.5)
    step = (left_divide(gram + ridge, changes[..., None]).mT @ jacobian).nan_to_num(0, 0, 0)
    return step * (_LONGEST / torch.linalg.vector_norm(step, dim=2, keepdim=True)).clamp_max(1)
