"""The shipped models in which a small network sets the start and the steps of an unrolled solver, for each channel.

A network sees a channel through quantities that ignore units, M and the order of the elements.

To add a model, subclass `UnrolledSolver`, and override `_configure` to choose the start and the steps. List new
constructor arguments in `_arguments`. Then add the class to `MODELS` in `nn/checkpoint.py`, and give it a file in
`conf/model/`. Its weights go into `nn/weights/`, under a name in `SHIPPED`.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverted, left_divide, normalised
from torchbdris.core.link import Link
from torchbdris.data.checks import check_integer
from torchbdris.data.memory import require_memory
from torchbdris.nn.unrolled import COLUMNS, UnrolledSolver, beyond_groups
from torchbdris.solvers.starts import direct_target
from torchbdris.solvers.state import State

# Where the filters bend, as fractions of a link's total power.
_KNEES = (0.003, 0.02, 0.1, 0.4)
FILTERS = len(_KNEES) + 2
FEATURES = 2 * len(_KNEES) + 7
FLATTENINGS = 2
# Each antenna's share of each filtered link, and how far that is below the largest.
_OWN_FEATURES = 2 * (2 * FILTERS - 1)


def _bank(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The trace of `gram`, and for `K = gram / trace` the filters `I`, `K` and `a (K + aI)⁻¹` for each knee `a`.

    Mixing them reweights the singular values smoothly and needs no singular vectors, so it is safe to differentiate.
    """
    trace = diagonal(gram).sum(-1).real
    K = (gram / torch.where(trace > TINY, trace, 1)[:, None, None])[:, None]
    I = identity(K).expand_as(K)
    resolvents = inverted(K / trace.new_tensor(_KNEES)[:, None, None] + I)
    return trace, torch.cat([I, K, resolvents], 1)


def mix(bank: Tensor, weights: Tensor) -> Tensor:
    """The filter `(N, n, n)` with `weights` `(N, FILTERS)`."""
    return (bank * weights[:, :, None, None]).sum(1)


def summary(link: Link) -> tuple[Tensor, Tensor, Tensor]:
    """The link's strengths, spectra and sizes `(N, FEATURES)`, and the filter banks of `F` and of `G`."""
    (f, receive), (g, transmit) = map(_bank, link.grams())
    _, nr, nt = link.direct.shape
    _, groups, rank, _ = link.ports.shape
    spectra = [4 * diagonal(bank[:, 2:]).real.mean(-1) - 2 for bank in (receive, transmit)]
    sizes = f.new_tensor([groups**-0.5, min(rank / (nr + nt), 1), 1 / nr, 1 / nt]).expand(f.shape[0], -1)
    return torch.cat([strengths(f * g, energy(link.direct)), *spectra, sizes], 1), receive, transmit


def strengths(surface: Tensor, direct: Tensor) -> Tensor:
    """Return three features of the two paths' SNR.

    They are bounded, so that a channel far from the training set gets the settings of the nearest edge.
    """
    surface, direct = (surface + 1e-2).log(), (direct + 1e-2).log()
    return torch.stack([surface - 10, direct - 5, 2 * (surface - direct - 5)], 1).div(8).tanh() * 2


class Perceptron(nn.Module):
    """A network with two hidden layers, which runs in double precision. Untrained, its outputs are zero."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        require_memory(12 * width * (inputs + width + outputs), f"a network of width {width} with {outputs} outputs")
        self.hidden = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width)])
        self.output = nn.Linear(width, outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.hidden:
            x = nn.functional.silu(_in_double(layer, x))
        return _in_double(self.output, x)


def _in_double(layer: nn.Module, x: Tensor) -> Tensor:
    weight, bias = layer.parameters()
    return nn.functional.linear(x, weight.double(), bias.double())


class Configurator(UnrolledSolver):
    """An `UnrolledSolver` whose start and steps a network chooses for each channel.

    The low-complexity start follows `H`, and so serves the strongest stream. This filters `H` by the spectra of `F`
    and `G`, flattens its singular values, and filters it again, each to a degree that the network sets.

    Args:
        width: units in each of the network's two hidden layers. The other arguments are those of `UnrolledSolver`.

    Example:
        >>> tb.load_model("configurator")(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(
        self, layers: int = 5, algorithm: str = "momentum", group_size: int | None = None, *, width: int = 64
    ) -> None:
        super().__init__(layers, algorithm, group_size)
        self.width = check_integer(width, "width")
        self._reader = Perceptron(FEATURES, width, 4 * FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"width": self.width}

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        features, receive, transmit = summary(link)
        outputs = self._reader(features)
        filters, flattening, steps = outputs.split([4 * FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        filters = filters.unflatten(1, (4, FILTERS)).softmax(-1)
        X = mix(receive, filters[:, 0]) @ direct_target(link) @ mix(transmit, filters[:, 1])
        target = mix(receive, filters[:, 2]) @ flattened(X, flattening) @ mix(transmit, filters[:, 3])
        return target, self.steps.double() + steps.tanh().view(-1, *self.steps.shape)


def bounded(outputs: Tensor, limit: float) -> Tensor:
    return limit * (outputs / limit).tanh()


def row_shares(H: Tensor, receive: Tensor, transmit: Tensor) -> Tensor:
    """Each row's share of `H` through each filter of `G`, and of each filter of `F`, `(N, 2 FILTERS − 1, Nr)`."""
    direct = ((H[:, None] @ transmit) * H[:, None].conj()).real.sum(-1)
    return torch.cat([direct, diagonal(receive[:, 1:]).real], 1)


def flattened(X: Tensor, settings: Tensor) -> Tensor:
    """Damped steps of Newton's iteration for the polar factor, `X + X⁻ᴴ`, with `settings` `(N, 2 FLATTENINGS)`."""
    for weight, floor in (bounded(settings, 6) - 2).exp().view(-1, FLATTENINGS, 2, 1, 1).permute(1, 2, 0, 3, 4):
        X = normalised(X)
        X = X + weight * left_divide(X @ X.mH + floor.square() * identity(X.mT), X)
    return X


class RobustSolver(Configurator):
    """A `Configurator` for noisy estimates, which first shrinks the weak modes of `F` and `G`.

    It is not given the size of the error, and infers it from the spectra. The rate that it returns is the one on the
    channel that it was given, and `tb.assess` gives the true one. It serves only symmetric, lossless groups, and
    neither `Wideband` nor `Average`.

    Example:
        >>> noisy = tb.noisy_estimate(tb.Scenario(elements=8).sample(2), 0.5)
        >>> tb.load_model("robust")(noisy, "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(
        self, layers: int = 5, algorithm: str = "momentum", group_size: int | None = None, *, width: int = 64
    ) -> None:
        super().__init__(layers, algorithm, group_size, width=width)
        self._cleaner = Perceptron(FEATURES, width, 2 * FILTERS + 1)

    def _cleaned(self, link: Link) -> Link:
        features, receive, transmit = summary(link)
        left, right, direct = self._cleaner(features).split(FILTERS, 1)
        At = link.At @ _shrinkage(receive, left).mT[:, None]
        Bt = link.Bt @ _shrinkage(transmit, right)[:, None]
        direct = link.direct * direct.tanh().mul(2).exp()[:, None]
        return link._replace(direct=direct, ports=torch.cat([At, Bt, link.Q.mT], -1))

    def _for_any(self, state: State) -> State:
        if state.link.shared:
            raise ValueError(
                f"RobustSolver cleans one channel for each surface, and cannot serve {state.space.problem.objective}"
            )
        if obstacle := beyond_groups(state):
            raise ValueError(f"RobustSolver cleans the link of symmetric, lossless groups, and cannot serve {obstacle}")
        return super()._for_any(state.at(self._cleaned(state.link)))

    def _for_capacity(self, state: State) -> list[State]:
        """The history is on the channel that was given."""
        link, (*states, last) = state.link, super()._for_capacity(state.at(self._cleaned(state.link)))
        with torch.no_grad():
            rates = tuple(each.at(link.rotated(link.Q.mH @ each.link.Q)).nats() for each in states)
        return [*states, last.after(rates)]


def _shrinkage(bank: Tensor, logits: Tensor) -> Tensor:
    """A convex mix of `I`, `K` and the high-pass filters `K (K + aI)⁻¹`, so it can weaken a link but not cancel it."""
    return mix(torch.cat([bank[:, :2], bank[:, :1] - bank[:, 2:]], 1), logits.softmax(1))


class DownlinkSolver(UnrolledSolver):
    """An `UnrolledSolver` for several users, whose start assigns the modes of `G` to the receive antennas.

    Linear precoding wants orthogonal rows of `Heq`, so each strong mode should go to one user. One network, shared by
    the antennas, compares each with the rest and picks the filter for its row of the target. So the order and the
    number of the users do not matter. A second network sets the steps.

    Its start serves every user, and knows nothing of cells. The shipped `downlink` is a `GraphSolver`, which does.

    Args:
        width: units in each hidden layer. The other arguments are those of `UnrolledSolver`.

    Example:
        >>> channel, users = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(3), tb.objectives.Downlink()
        >>> tb.nn.DownlinkSolver()(channel, "0dBm", "-101dBm", objective=users).user_rates.shape
        torch.Size([3, 2])
    """

    def __init__(self, layers: int = 4, group_size: int | None = None, *, width: int = 48) -> None:
        super().__init__(layers, group_size=group_size)
        self.width = check_integer(width, "width")
        self.steps = nn.Parameter(nn.functional.pad(self.steps.detach(), (0, COLUMNS - self.steps.shape[1])))
        self._rows = Perceptron(_OWN_FEATURES + FEATURES, width, 2 * FILTERS)
        self._whole = Perceptron(FEATURES, width, FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return {"layers": self.layers, "group_size": self.group_size, "width": self.width}

    def _solve(self, state: State) -> State:
        return self._for_any(state)

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        features, receive, transmit = summary(link)
        H = normalised(direct_target(link))
        shares = row_shares(H, receive, transmit)
        shares = (shares / (shares.mean(2, keepdim=True) + TINY) + 1e-3).log().mT
        own = torch.cat([shares, (8 * (shares - shares.amax(1, keepdim=True))).exp()], 2)
        rows = self._rows(torch.cat([own, features[:, None].expand(-1, own.shape[1], -1)], 2))
        before, after = bounded(rows, 8).exp().mT[..., None].chunk(2, 1)
        mixing, flattening, steps = self._whole(features).split([FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        X = flattened((H[:, None] @ transmit * before).sum(1), flattening)
        target = mix(receive, mixing.softmax(1)) @ (X[:, None] @ transmit * after).sum(1)
        return target, self.steps.double() + steps.tanh().view(-1, *self.steps.shape)
