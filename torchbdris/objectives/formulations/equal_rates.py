"""The last step of max-min fairness. Beside a weak user, a strong one's surplus costs less than any tolerance."""

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import TINY
from torchbdris.objectives.formulations.amplified import within_budget
from torchbdris.objectives.formulations.base import Formulation
from torchbdris.objectives.users import user_masks

_STEPS, _EQUAL = 50, 1e-7


@torch.no_grad()
def equalised(form: Formulation, Heq: Tensor, W: Tensor) -> Tensor:
    """Return `W`, with each user turned down to the weakest one's rate, and the power that this frees given to all."""
    assert form.structure.equal_rates is not None
    nr = form.signal(Heq).shape[-2]
    members = user_masks(form.structure.equal_rates(nr), nr, W.device).members
    for _ in range(_STEPS):
        nats = NATS_PER_BIT * form.user_rates(Heq, W)
        least = nats.amin(1, keepdim=True)
        above = (nats > least * (1 + _EQUAL)) & (least > 0)
        if not above.any():
            break
        # The factor is exact for equal streams, and too mild for any others.
        streams = members.sum(0)
        factors = torch.where(above, (least / streams).expm1() / (nats / streams).expm1(), 1).sqrt() @ members.T
        factors = torch.nn.functional.pad(factors, (0, W.shape[-1] - nr), value=1)
        W = within_budget(form, Heq, _filled(form, W * factors.view(len(W), *[1] * (W.ndim - 2), -1)))
    return W


def _filled(form: Formulation, W: Tensor) -> Tensor:
    """Return `W`, scaled up as a whole until one of its budgets is spent."""
    used, allowed = (x.abs().square().sum(-1) for x in (W, form.feasible(W)))
    room = torch.where(used > TINY, allowed / used, torch.inf).amin(-1).nan_to_num(1, 1)
    return W * room.sqrt()[..., None, None]
