"""The last step of max-min fairness. Beside a weak user, a strong one's surplus costs less than any tolerance."""

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.objectives.forms.base import Form
from torchbdris.objectives.users import seating

_STEPS, _EQUAL = 50, 1e-7


@torch.no_grad()
def equalised(form: Form, Heq: Tensor, W: Tensor) -> Tensor:
    """`W`, with each user's streams turned down until it has the weakest user's rate. That lowers no other rate."""
    assert form.structure.equal_rates is not None
    nr = form.signal(Heq).shape[-2]
    members = seating(form.structure.equal_rates(nr), nr, W.device).members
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
        W = W * factors.view(len(W), *[1] * (W.ndim - 2), -1)
    return W
