"""The shipped model for a downlink: a graph network on the users, which sets the start and the steps of a solver."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbdris.core.linalg import TINY, diagonal, normalised, squared
from torchbdris.core.link import Link
from torchbdris.core.streams import precoder_for, strongest_streams
from torchbdris.data.checks import check_integer
from torchbdris.nn.models import FEATURES, FILTERS, FLATTENINGS, Perceptron, flattened, mix, summary
from torchbdris.nn.unrolled import COLUMNS, UnrolledSolver, for_each_surface, joint_ascent, ridge_ascent
from torchbdris.objectives.cells import sent_mask
from torchbdris.solvers.ridge import suits_ridge
from torchbdris.solvers.starts import first_surface
from torchbdris.solvers.state import State

# A node holds a row's share of each filtered link and how far that is below its cell's largest, and then all that is
# known of the whole channel.
_WHOLE, _MESSAGE = FEATURES + 3, 16
_NODE = 2 * (2 * FILTERS - 1) + _WHOLE
# Untrained, the Gauss-Newton steps have this damping. They begin at the SNR to the power 0.3, and reach the true one
# after this share of the layers.
_DAMPING, _FIRST_EASING, _RAMP = 0.6, 2.8, 0.7
# The share of a path through the surface that stands in for a blocked direct link.
_STAND_IN = 0.01
# A step is undone if it loses more than this share of what the earlier ones gained.
_SLACK, _RIDGE_SLACK = 0.5, 0.2


class _Cells(NamedTuple):
    """Whom the transmitters serve. A row of the link that is no user's counts as served by all.

    Attributes:
        own: 1 where an antenna belongs to a row's cell, `(Nr, Nt)`.
        on: 1 where a row is served, `(N, Nr)`.
        stand_in: a link through the surface, `(N, ..., Nr, Nt)`, which does not depend on the order of the elements.
    """

    own: Tensor
    on: Tensor
    stand_in: Tensor

    @classmethod
    def of(cls, state: State) -> "_Cells":
        criterion, device = state.transmitter.criterion, state.link.direct.device
        rows, (senders, antennas) = criterion.users.rows, criterion.layout.stations()
        H, F, G, power, noise = (x[state.space.rows] for x in state.space.problem.channels[:5])
        H, F, G = (x.to(torch.complex128) for x in (H, F, G))
        H, F = (x * (power / noise).sqrt()[..., None, None] for x in (H, F))
        own, on = H.real.new_ones(criterion.size), H.real.new_ones(H.shape[0], H.shape[-2])
        if rows:
            own[rows] = sent_mask(antennas, tuple((sender,) for sender in senders[: len(rows)]), device).T
        # The second part joins the two faces of a surface.
        stand_in = F @ G.mH + F.sum(-1, keepdim=True) @ G.mean(-1, keepdim=True).mH
        if _chooses(state):
            arriving = squared(G).sum(-1) @ own.T / own.sum(1)
            paths = torch.cat([H * own, F * arriving.sqrt()[..., None]], -1).detach()[..., rows, :]
            gram = (paths @ paths.mH).view(H.shape[0], -1, len(rows), len(rows)).mean(1)
            network = criterion.objective.weighted_sum_rate(*criterion.size, device)
            weights = on[0, rows] if network is None else network.weights
            on[:, rows] = strongest_streams(gram, weights, senders[: len(rows)], antennas).to(on.dtype)
        return cls(own, on, stand_in)

    def started(self, state: State) -> State:
        """Give `state` its first precoder, which is zero forcing within each cell if some users are left out."""
        if not _chooses(state):
            return state.started()
        transmitter, rows = state.transmitter, state.transmitter.criterion.users.rows
        Heq = (transmitter.known(transmitter.signal(state.link.equivalent())) * self.own)[..., rows, :]
        on = self.on[:, rows].repeat_interleave(Heq.shape[1:-2].numel(), 0) > 0
        # A stream that was only weak would be as stiff as the SNR, and would grow again with each fixed step.
        W = (precoder_for(Heq.flatten(0, -3), on) * on[:, None]).unflatten(0, Heq.shape[:-2])
        if transmitter.criterion.layout.streams > len(rows):
            W = torch.cat([W, state.started().precoder()[..., len(rows) :]], -1)
        return state.started(W=transmitter.criterion.spent(transmitter.objective(), W))


def _chooses(state: State) -> bool:
    """Whether a transmitter has more users than antennas, and the objective lets it leave some out."""
    criterion = state.transmitter.criterion
    return criterion.users.crowded and criterion.layout.competing


class GraphSolver(UnrolledSolver):
    """An `UnrolledSolver` for a downlink, whose start and steps a graph network on the users sets.

    It does not depend on the order or the number of the users, the antennas or the elements.

    1. Under a sum rate, each transmitter serves at most as many users as it has antennas. It picks the strongest, and
       each next one by what is left of its channel beside theirs.
    2. Each served user sends a message to those of its own cell, and to the others. From these, the network picks the
       filter that assigns the modes of `G` to that user. The first surface is the one nearest to that assignment.
    3. The network sets each layer's step. Where several transmitters interfere, a layer is a Gauss-Newton step, with a
       learned damping and for a learned share of the SNR. Otherwise it is an ascent with momentum.

    Args:
        width: units in each hidden layer. The other arguments are those of `UnrolledSolver`.

    Example:
        >>> channel = tb.Scenario(elements=16, users=8, rx_antennas=1).sample(3)
        >>> tb.load_model("downlink")(channel, "10dBm", "-101dBm").streams
        tensor([4, 4, 4])
    """

    def __init__(self, layers: int = 12, group_size: int | None = None, *, width: int = 48) -> None:
        super().__init__(layers, group_size=group_size, step=0.5, momentum=0.6)
        self.width = check_integer(width, "width")
        easing = _FIRST_EASING * (1 - torch.arange(1, self.layers + 1) / (1 + _RAMP * self.layers)).clamp_min(0)
        ridge = torch.stack([torch.full_like(easing, math.log(_DAMPING)), easing], 1)
        joint = nn.functional.pad(self.steps.detach(), (0, COLUMNS - self.steps.shape[1]))
        self.steps = nn.Parameter(torch.cat([joint, ridge], 1))
        self._messages = Perceptron(_NODE, width, _MESSAGE)
        self._rows = Perceptron(_NODE + 2 * _MESSAGE, width, 2 * FILTERS)
        self._whole = Perceptron(_WHOLE + _MESSAGE, width, FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return {"layers": self.layers, "group_size": self.group_size, "width": self.width}

    def _solve(self, state: State) -> State:
        cells = _Cells.of(state)
        state, steps = first_surface(state, partial(self._configured, cells))
        state = cells.started(state) if state.transmitter.X is None else state
        joint, ridge = for_each_surface(steps, state).tensor_split([COLUMNS], -1)
        return ridge_ascent(state, ridge, _RIDGE_SLACK) if suits_ridge(state) else joint_ascent(state, joint, _SLACK)

    def _configured(self, cells: _Cells, link: Link) -> tuple[Tensor, Tensor]:
        """The target of the start, and the steps."""
        own, on = cells.own, cells.on.repeat_interleave(cells.stand_in.shape[1:-2].numel(), 0)
        served = link._replace(
            direct=link.direct * own * on[..., None],
            ports=torch.cat([link.At * on[:, None, None], link.Bt, link.Q.mT], -1),
        )
        whole, receive, transmit = summary(served)
        H = normalised(served.direct + _STAND_IN * cells.stand_in.flatten(0, -3) * own * on[..., None])

        # The edges are to the served rows of a row's own cell, and to those of the other cells.
        count, cell = on.sum(1, keepdim=True), (own @ own.T).clamp_max(1)
        peers, others = cell * on[:, None], (1 - cell) * on[:, None] / count[..., None]
        peers = peers / peers.sum(2, keepdim=True)
        whole = torch.cat([whole, 1 / count, others.sum(2).mean(1, keepdim=True), count / H.shape[2]], 1)
        nodes = _nodes(H, receive, transmit, peers, whole)
        messages = self._messages(nodes)
        rows = self._rows(torch.cat([nodes, peers @ messages, others @ messages], 2))
        outputs = self._whole(torch.cat([whole, (messages * on[..., None]).sum(1) / count], 1))

        before, after = (8 * (rows / 8).tanh()).exp().mT[..., None].chunk(2, 1)
        mixing, flattening, steps = outputs.split([FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        X = flattened((H[:, None] @ transmit * before).sum(1) * own, flattening)
        target = mix(receive, mixing.softmax(1)) @ ((X[:, None] @ transmit * after).sum(1) * own)
        return target, self.steps.double() + 2 * (steps / 2).tanh().view(-1, *self.steps.shape)


def _nodes(H: Tensor, receive: Tensor, transmit: Tensor, peers: Tensor, whole: Tensor) -> Tensor:
    """The features of each row, `(N, Nr, _NODE)`. Multiplying by `peers` takes the mean over a row's cell."""
    direct = ((H[:, None] @ transmit) * H[:, None].conj()).real.sum(-1)
    shares = torch.cat([direct, diagonal(receive[:, 1:]).real], 1).mT
    shares = (shares / (peers @ shares + TINY) + 1e-3).log()
    largest = shares[:, None].masked_fill(peers[..., None] == 0, -torch.inf).amax(2)
    lead = (8 * (shares - largest).clamp_max(0)).exp()
    return torch.cat([shares, lead, whole[:, None].expand(-1, H.shape[1], -1)], 2)
