"""The iteration that is unrolled for any objective."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY
from torchbdris.core.manifold import soft_modes
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.forms import Form
from torchbdris.solvers.ascent.curvature import typical_curvature
from torchbdris.solvers.ascent.landscape import JointLandscape

COLUMNS = 5
_STEP = 1.4
# What a failed step leaves of all later ones.
_RETREAT = 0.4


def joint_ascent(design: Design, objective: Form, steps: Tensor) -> Outcome:
    """Preconditioned ascent with momentum, on the surface and the transmitter together. For a row `(a, b, c, d, e)`:

        s ← exp(a) (stiff + exp(c) soft + exp(e) transmitter) ∇ + b s,

    clipped smoothly at `exp(d)` times the solver's longest step. The three parts of the preconditioner are fixed at
    the start. A step that lowers the value is undone, so the value never falls. Where the steps follow a smooth
    stand-in, the result is the iterate of the highest true value.
    """
    land = JointLandscape(objective, design, rescale=True)
    value, gradient, local = land.measure(design)
    unit, transmitter = land.scales(design, local)
    soft = land.softened(soft_modes(local[0] / unit), unit)
    # The solver's diagonal weights depend on the choice of Q, which has no derivative.
    stiff = (_STEP / typical_curvature(local[0])).expand(design.link.Q.shape)
    s, trust = torch.zeros_like(gradient), torch.ones_like(gradient[..., :1])
    best, history = design, [land.true_value(design) if land.smoothed else value]
    for row in torch.nn.functional.pad(steps, (0, COLUMNS - steps.shape[-1]))[..., None, None].unbind(1):
        a, b, c, d, e = row.unbind(1)
        metric = (stiff, soft * (c / 2).exp()[..., None], transmitter * e.exp())
        s = (land.precondition(metric, gradient) * (trust * a.exp())).addcmul(b, s)
        s = s * (1 + torch.bmm(s, s.mT) / (trust * land.longest * d.exp()).square().clamp_min(TINY)).rsqrt()
        trial = land.move(design, s)
        reached, slope, _ = land.measure(trial)
        better = reached >= value
        new, old = (trial, reached, slope, s, trust), (design, value, gradient, torch.zeros_like(s), _RETREAT * trust)
        design, value, gradient, s, trust = new if better.is_cpu and better.all() else trees.choose(better, new, old)
        true = land.true_value(design) if land.smoothed else value
        best = trees.choose(true >= history[-1], design, best) if land.smoothed else design
        history.append(torch.maximum(true, history[-1]))
    iterations = torch.full_like(value, steps.shape[1], dtype=torch.long)
    return Outcome(best.link.Q, torch.stack(history, 1), iterations, iterations < 0, best.X)
