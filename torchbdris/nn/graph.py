"""The shipped model for a downlink: a graph network on the users, which sets the start and the steps of a solver."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.core.autodiff import possibly
from torchbdris.core.linalg import TINY, normalised, phase
from torchbdris.core.link import Link
from torchbdris.data.checks import check_integer
from torchbdris.nn.models import (
    FEATURES,
    FILTERS,
    FLATTENINGS,
    Perceptron,
    bounded,
    flattened,
    mix,
    row_shares,
    summary,
)
from torchbdris.nn.scheduling import Schedule
from torchbdris.nn.unrolled import COLUMNS, UnrolledSolver, for_each_surface, joint_ascent, ridge_ascent
from torchbdris.solvers.ridge import suits_ridge
from torchbdris.solvers.starts import first_surface, singular_frames
from torchbdris.solvers.state import State

# How many numbers describe the whole channel, a message, and a row's node.
_WHOLE, _MESSAGE = FEATURES + 3, 16
_NODE = 2 * (2 * FILTERS - 1) + _WHOLE
# Untrained, the Gauss-Newton steps have this damping. The power of the SNR that they are for begins this far below 1,
# and reaches 1 after this share of the layers. It is learned in this unit, since it is more sensitive than the rest.
_DAMPING, _EASING, _RAMP, _EASING_UNIT = 0.6, 0.7, 0.7, 0.25
# A step is undone if it loses more than this share of what the earlier ones gained.
_SLACK, _RIDGE_SLACK = 0.5, 0.2
# The users that are left out keep this share of the target, so that rounding does not settle the rest of the surface.
_LEFT_OUT = 1e-3


class GraphSolver(UnrolledSolver):
    """An `UnrolledSolver` for a downlink, whose start and steps a graph network on the users sets.

    It does not depend on the order or the number of the users, the antennas or the elements.

    1. Under a sum rate, each transmitter serves at most as many users as it has useful modes. It picks the strongest,
       and each next one by what is left of its channel beside theirs. This rule has no weights to learn.
    2. Each served user sends a message to those of its own cell, and to the others. From these, the network picks the
       filter that assigns the modes of `G` to that user. The first surface is the one nearest to that assignment.
    3. The network sets each layer's step. For several transmitters, a layer is a Gauss-Newton step, with a learned
       damping and for a learned share of the SNR. Otherwise it is an ascent with momentum.

    The Gauss-Newton steps need lossless groups, at most 12 streams, and no subcarriers, minimum, constraints or limits
    on each antenna. Without them, several transmitters end far below `tb.solve` at a high SNR.

    Args:
        layers: the number of iterations.
        group_size: elements per block, unless a call gives its own. By default all of them.
        width: units in each hidden layer.

    Example:
        >>> channel = tb.Scenario(elements=16, users=8, rx_antennas=1).sample(3)
        >>> tb.load_model("downlink")(channel, "10dBm", "-101dBm").streams
        tensor([4, 4, 4])
    """

    def __init__(self, layers: int = 10, group_size: int | None = None, *, width: int = 48) -> None:
        super().__init__(layers, group_size=group_size, step=0.5, momentum=0.6)
        self.width = check_integer(width, "width")
        # A row of `steps` holds one of `joint_ascent`, and then one of `ridge_ascent`.
        joint = nn.functional.pad(self.steps.detach(), (0, COLUMNS - self.steps.shape[1]))
        easing = _EASING * (1 - torch.arange(1, self.layers + 1) / (1 + _RAMP * self.layers)).clamp_min(0)
        ridge = torch.stack([torch.full_like(easing, math.log(_DAMPING)), easing / _EASING_UNIT], 1)
        self.steps = nn.Parameter(torch.cat([joint, ridge], 1))
        self._messages = Perceptron(_NODE, width, _MESSAGE)
        self._rows = Perceptron(_NODE + 2 * _MESSAGE, width, 2 * FILTERS)
        self._whole = Perceptron(_WHOLE + _MESSAGE, width, FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return {"layers": self.layers, "group_size": self.group_size, "width": self.width}

    def _solve(self, state: State) -> State:
        schedule = Schedule.of(state)
        state, steps = first_surface(state, partial(self._configured, schedule, math.prod(state.space.problem.samples)))
        state = schedule.started(state) if state.transmitter.X is None else state
        joint, ridge = for_each_surface(steps, state).tensor_split([COLUMNS], -1)
        if suits_ridge(state):
            return ridge_ascent(state, ridge * ridge.new_tensor([1, _EASING_UNIT]), _RIDGE_SLACK)
        return joint_ascent(state, joint, _SLACK)

    def _configured(self, schedule: Schedule, samples: int, link: Link) -> tuple[Tensor, Tensor]:
        """The target of the start, and the steps. `link` has a row for each of the `samples` that share a surface."""
        own, on = schedule.own, schedule.on.repeat_interleave(samples, 0)
        ports = torch.cat([link.At * on[:, None, None], link.Bt, link.Q.mT], -1)
        served = link._replace(direct=link.direct * own * on[..., None], ports=ports)
        H, (whole, receive, transmit) = _first_target(served, own * on[..., None]), summary(served)

        # The edges are to the served rows of a row's own cell, and to those of the other cells.
        count, cell = on.sum(1, keepdim=True), (own @ own.T).clamp_max(1)
        peers, others = cell * on[:, None], (1 - cell) * on[:, None] / count[..., None]
        peers = peers / peers.sum(2, keepdim=True)
        whole = torch.cat([whole, 1 / count, others.sum(2).mean(1, keepdim=True), count / H.shape[2]], 1)
        nodes = _nodes(H, receive, transmit, peers, whole)
        messages = self._messages(nodes)
        rows = self._rows(torch.cat([nodes, peers @ messages, others @ messages], 2))
        outputs = self._whole(torch.cat([whole, (messages * on[..., None]).sum(1) / count], 1))

        # Each row of the target goes through its own mix of the filters of G, before and after the flattening.
        before, after = bounded(rows, 8).exp().mT[..., None].chunk(2, 1)
        mixing, flattening, steps = outputs.split([FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        X = flattened((H[:, None] @ transmit * before).sum(1) * own, flattening)
        target = mix(receive, mixing.softmax(1)) @ ((X[:, None] @ transmit * after).sum(1) * own)
        target = normalised(target) + _LEFT_OUT * _first_target(link, own) * own * (1 - on[..., None])
        return target, self.steps.double() + bounded(steps, 2).view(-1, *self.steps.shape)


def _first_target(link: Link, wanted: Tensor) -> Tensor:
    """The direct link at unit size. A blocked row pairs the singular vectors of `F` and `G`, in its `wanted` entries.

    Unlike in `direct_target`, each vector's entries have a positive sum, so that their order does not set its phase.
    """
    H, blocked = normalised(link.direct), (link.direct == 0).all(2, keepdim=True) * wanted
    if not possibly(blocked > 0):
        return H
    with torch.no_grad():
        U, V = (x[..., : min(H.shape[1:])] for x in singular_frames(link)[1::2])
        U, V = (x * phase(x.sum(1, keepdim=True)).conj() for x in (U, V))
    return normalised(H + normalised(U @ V.mH) * blocked)


def _nodes(H: Tensor, receive: Tensor, transmit: Tensor, peers: Tensor, whole: Tensor) -> Tensor:
    """The features of each row, `(N, Nr, _NODE)`. Multiplying by `peers` takes the mean over a row's cell.

    They are the logarithm of its share of each filtered link, a mark that is near 1 only for the cell's largest share,
    and those of the `whole` channel. The marks let one user be singled out as the leader.
    """
    shares = row_shares(H, receive, transmit).mT
    shares = (shares / (peers @ shares + TINY) + 1e-3).log()
    largest = shares[:, None].masked_fill(peers[..., None] == 0, -torch.inf).amax(2)
    marks = (8 * (shares - largest).clamp_max(0)).exp()
    return torch.cat([shares, marks, whole[:, None].expand(-1, H.shape[1], -1)], 2)
