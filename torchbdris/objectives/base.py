"""The base classes of the objectives, and of the variables in which a precoder is searched for.

An `Objective` says what a design is worth: `value(Heq, W)`. That is enough to solve it, with a free matrix for the
precoder and gradients by autograd. An objective that knows more offers shortcuts, above all a `Parametrisation` such as
waterfilling. A shortcut holds only for the objective that it was derived for, so a subclass that changes what is solved
does not inherit it.
"""

import copy
from abc import ABCMeta
from collections.abc import Callable
from inspect import isfunction
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import refuse_export, require, unwrapped
from torchbdris.core.capacity import NATS_PER_BIT, precoder_from_modes, stream_rates, transmit_modes
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import energy, reciprocal_root, squared
from torchbdris.core.multipliers import Multipliers
from torchbdris.core.precoding import StreamAssignment
from torchbdris.core.streams import other_streams, precoder_for
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_tensor
from torchbdris.data.solution import Solution
from torchbdris.data.surface import is_symmetric
from torchbdris.data.system import System

Draw = Callable[..., Tensor]
Senders = tuple[tuple[int, ...], ...]

# A precoder that is multiplied by this is above any budget.
OVERDRIVE = 1e6
RATE = "bit/s/Hz"

_MEANING = ("value", "user_rates", "feasible", "margins")
_VARIABLES = ("initial", "precoder", "variables")
_METHODS = (*_MEANING, *_VARIABLES, "gradients")
# Stands for the methods that a class adds to those of `Objective`, since its value may call them.
_HELPERS = "helpers"
_PROBLEM = (*_MEANING, "precoder", "required_parametrisation", "layout", "streams", _HELPERS)
_SHORTCUTS = (
    "parametrisation",
    "value_gradients",
    "receiver_antennas",
    "weighted_sum_rate",
    "backs_off",
    "equalised",
)
# Each member that a class derives from others, and those others.
_DERIVED = dict.fromkeys(_SHORTCUTS, (*_METHODS, *_PROBLEM)) | {
    "stored_as": (*_PROBLEM, "parametrisation"),
    "is_rate": _PROBLEM,
    "gradients": (*_MEANING, "precoder", _HELPERS),
    "spares_power": ("value",),
    "quantity": ("value", "user_rates", _HELPERS),
    "constrained": ("margins",),
    "own_budget": ("feasible",),
    "feasible_in_search": ("feasible",),
}


class Gradients(NamedTuple):
    """A value in nats, which changes by `2 Re tr(Dᴴ dHeq) + 2 Re tr(Eᴴ dX)`.

    Example:
        >>> Heq, W = torch.ones(1, 1, 1) + 0j, torch.ones(1, 1, 1) + 0j
        >>> tb.objectives.Capacity().gradients(Heq, W).D.real  # ln(1 + |h|²) has the gradient h / (1 + |h|²).
        tensor([[[0.5000]]])
    """

    value: Tensor
    D: Tensor
    E: Tensor

    def times(self, factors: Tensor) -> "Gradients":
        """Those of the value times `factors` `(N,)`."""
        return Gradients(self.value * factors, *(x * factors[:, None, None] for x in self[1:]))


class Quantity(NamedTuple):
    """What a value is, in the words of a figure's axis.

    Example:
        >>> tb.objectives.Downlink(utility="maxmin").quantity
        Quantity(name="weakest user's rate", unit='bit/s/Hz')
    """

    name: str
    unit: str = RATE


class Samples(NamedTuple):
    """How many consecutive candidates share a surface, and whether they also share their power.

    Example:
        >>> tb.extending.Samples(2).mean(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        tensor([2., 2., 6., 6.])
    """

    size: int = 1
    pooled: bool = False

    def mean(self, values: Tensor) -> Tensor:
        """Return each candidate's `values`, replaced by their mean over the samples that share its surface."""
        if self.size == 1:
            return values
        grouped = values.unflatten(0, (-1, self.size))
        return grouped.mean(1, keepdim=True).expand_as(grouped).flatten(0, 1)

    def pool(self, powers: Tensor) -> Tensor:
        """What counts against a budget."""
        return self.mean(powers) if self.pooled else powers


class Setting(NamedTuple):
    """What an objective can read as `self.setting`, while a solver evaluates it for N candidates.

    Attributes:
        power: the transmit power in watts, `(N,)`, or `(N, K)` if the objective is `shared`. So a precoder `W` sends
            `power ‖W‖²` watts.
        noise: the noise power in watts, likewise.
        tensors: those that `value` gets.
        samples: inside `Wideband` or `Average`, how many consecutive candidates share a surface.
        multipliers: its `minimum(values, name)` gives the least of positive `values` `(N, n)`, and its derivative.
            During a search it is smooth, and it tends to the true minimum. Its `quantile` is smooth there too.
        floors: inside `Constrained`, the users' least rates, `(N, users)`.

    Example:
        >>> class Efficiency(tb.objectives.Capacity):
        ...     def value(self, Heq, W):  # In bit/s/Hz for each watt.
        ...         return self.user_rates(Heq, W).sum(-1) / self.setting.power
        >>> best = tb.solve(tb.Scenario(elements=8).sample(2), 0.5, "-101dBm", objective=Efficiency(), starts=1)
        >>> torch.allclose(best.value, 2 * best.rate)
        True
    """

    power: Any = None
    noise: Any = None
    tensors: tuple[Tensor, ...] = ()
    samples: Samples = Samples()
    multipliers: Multipliers = Multipliers()
    floors: Tensor | None = None


class Layout(NamedTuple):
    """Who sends the columns of a precoder, and whom they reach. The search shapes its free matrix by this.

    Attributes:
        streams: the number of columns.
        transmitters: the antennas of each transmitter to which `feasible` gives a budget of its own.
        senders: each stream's transmitters, if there are several that serve users.
        beams: how many columns, after those of the users, carry no data.
        common: whether the last column is a stream for every user.
        probes: the rows of `Heq` that get no stream.
        nulled: those of the probes that the streams may have to avoid.
        interference_free: gives a mask `(rows, streams)` on a device, which is true where a stream does not interfere.
        softness: near 1 if mixing the streams costs little, as for one receiver, and near 0 if it interferes.
        competing: whether it may pay to switch a stream off, although it has a good rate. Stream k must then be meant
            for row k.
        weighted: whether the streams' rates count unequally, so that many sets of them have an optimum.
        spare: whether `feasible` leaves a transmitter that is below its budget as it is.
        scaled: whether `feasible` only scales each of the transmitters, apart from entries that it sets to zero.

    Example:
        >>> tb.objectives.Downlink(precoding="rsma").layout(3, 4).streams
        4
    """

    streams: int
    transmitters: tuple[int, ...]
    senders: Senders | None = None
    beams: int = 0
    common: bool = False
    probes: tuple[int, ...] = ()
    nulled: tuple[int, ...] = ()
    interference_free: Callable[[torch.device], Tensor] | None = None
    softness: float = 0.25
    competing: bool = False
    weighted: bool = False
    spare: bool = False
    scaled: bool = True

    @property
    def cells(self) -> bool:
        """Whether there are several transmitters, and no two send one stream."""
        return self.senders is not None and all(len(each) == 1 for each in self.senders)

    @property
    def sent_by(self) -> Senders:
        """Each stream's transmitters, which are all of them unless `senders` says otherwise."""
        return self.senders or (tuple(range(len(self.transmitters))),) * self.streams

    def stations(self) -> tuple[list[int], tuple[int, ...]]:
        """Each stream's cell, and each cell's antennas. Transmitters that serve jointly make one cell."""
        if self.senders and self.cells:
            return [sender for (sender,) in self.senders], self.transmitters
        return [0] * self.streams, (sum(self.transmitters),)

    def served(self, rows: int) -> list[int]:
        """Those of so many `rows` that are no probes."""
        return [row for row in range(rows) if row not in self.probes]


class _Derivations(ABCMeta):
    """Keeps a class from inheriting a member that was derived for another objective."""

    def __init__(cls, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        cls._drop_outdated()

    def __setattr__(cls, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        cls._drop_outdated()

    def _changes(cls, author: type) -> set[str]:
        """The members of the `author` that this class has replaced."""
        root = next(base for base in reversed(cls.__mro__) if isinstance(base, _Derivations))
        replaced = {name for name in dir(author) if getattr(cls, name, None) is not getattr(author, name, None)}
        helpers = (name for name in replaced if isfunction(getattr(author, name)) and not hasattr(root, name))
        return replaced | {_HELPERS} if any(helpers) else replaced

    def _drop_outdated(cls) -> None:
        for name, sources in _DERIVED.items():
            author = next(base for base in cls.__mro__ if name in vars(base))
            if cls._changes(author).intersection(sources):
                safe = name in ("constrained", "own_budget") or getattr(Objective, name)
                if getattr(cls, name) is not safe:
                    super().__setattr__(name, safe)
        subclass: Any
        for subclass in cls.__subclasses__():
            subclass._drop_outdated()


class Objective(metaclass=_Derivations):
    """The base class of every objective, which says what a solver maximises. A subclass needs only `value`.

    Every method gets `Heq` `(N, Nr, Nt)` in complex128, scaled to unit power and noise, for any number N of candidates.
    `self.setting.power` and `self.setting.noise` hold those two in watts.

    `value`, `user_rates`, `feasible` and `margins` say what is solved. A solver moves the surface together with
    variables `X` for the precoder, which it picks itself. A subclass that knows better ones overrides `initial`,
    `precoder`, `variables` or `gradients`; in those that it leaves, `X` is the precoder itself.

    `parametrisation`, `value_gradients`, `receiver_antennas`, `weighted_sum_rate`, `backs_off` and `equalised` are
    shortcuts, which make the search faster. A subclass that changes any of the eight methods above, `layout`,
    `streams` or a helper method of its parent does not inherit them. To keep one that still holds, name it again, as in
    `equalised = Downlink.equalised`.

    Attributes:
        shared: whether one surface serves the last batch axis. Then `Heq` is `(N, K, Nr, Nt)`, and `W` has that axis.
        pooled: whether the power moves freely along that axis.
        one_precoder: whether one precoder serves that axis too. Then `W` has length 1 there, and is made from the mean.
        two_way: whether it uses the link in both directions, which holds only for a passive, reciprocal surface.
        tensors: further inputs of `value` and `margins`. Each begins with the channel's batch axes, less a shared one.
        streams: the columns of the precoder; by default min(Nr, Nt).
        own_power: the watts that take the place of the call's power, if any do.
        constrained: whether there are `margins`. Defining those sets it.
        own_budget: whether `feasible` is more than a budget for each transmitter. Defining that sets it.
        is_rate: whether the value is a multiple of the sum of `user_rates`.
        spares_power: whether the value only falls as the precoder sends more, so that its constraints set the power.
        quantity: what the value is, and its unit.
        stored_as: the name in a stored result. By default it is that of the class.

    `Wideband` hands its objective all the subcarriers as one batch, and makes `user_rates` return their means. So call
    `self.user_rates` in `value`, if the rates are to be averaged first. An inherited `gradients` is used only if the
    subclass has not changed what it was derived from. A subclass's results are stored under its own name, so pass it
    again to `tb.assess` and `tb.realise`.

    Example:
        >>> class Multicast(tb.objectives.Objective):
        ...     streams = 1
        ...
        ...     def user_rates(self, Heq, W):
        ...         return (1 + (Heq @ W).abs().square()[..., 0]).log2()
        ...
        ...     def value(self, Heq, W):  # A smooth minimum of the rates.
        ...         return -(-20 * self.user_rates(Heq, W)).logsumexp(-1) / 20
        >>> channel = tb.Scenario(elements=8).sample(2)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=Multicast(), starts=1).user_rates.shape
        torch.Size([2, 4])
    """

    shared = False
    pooled = False
    one_precoder = False
    two_way = False
    tensors: tuple[Any, ...] = ()
    streams: int | None = None
    own_power: float | None = None
    constrained = False
    own_budget = False
    is_rate = False
    spares_power = False
    quantity: Quantity | None = None
    stored_as: str | None = None
    _setting = Setting()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _METHODS:
            raise AttributeError(f"{name} is a method of {type(self).__name__}. To change it, define it in a subclass")
        if name == "streams" and value != self.streams and self.stored_as:
            raise AttributeError(f"the shortcuts of {self.stored_as} fix its streams. Set them in a subclass's body")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if name != "name")
        return f"{type(self).__name__}({options})"

    @property
    def setting(self) -> Setting:
        """The power, the noise and the rest of what holds for the candidates that a solver is evaluating."""
        return self._setting

    def within(self, setting: Setting) -> Self:
        """Return a copy with this `setting`. Where samples share a surface, its `user_rates` gives their means."""
        other = changed(self, _setting=setting)
        vars(other).pop("user_rates", None)
        if setting.samples.size == 1:
            return other
        return changed(other, user_rates=lambda Heq, W: setting.samples.mean(other.user_rates(Heq, W)))

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """The objective `(N,)` at a precoder `W` `(N, Nt, streams)`, in plain torch."""
        raise NotImplementedError(f"{type(self).__name__} must define value(Heq, W)")

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Return each user's rate in bit/s/Hz, `(N, users)`. By default one user decodes all the streams."""
        rates = stream_rates(Heq @ W).sum(-1, keepdim=True) / NATS_PER_BIT
        return rates.mean(1) if self.shared else rates

    def feasible(self, W: Tensor) -> Tensor:
        """Scale any matrix `W` onto the power constraint. By default that is a Frobenius norm of 1."""
        return W * reciprocal_root(self.setting.samples.pool(energy(W)))[..., None, None]

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """Hard constraints, as numbers of order one that must not be negative, `(N,)` or `(N, n)`. By default none."""
        return Heq.real.new_zeros(len(Heq), 0)

    def check(self, channel: Channel) -> None:
        """Raise `ValueError` if the objective does not fit `channel`."""

    def extended(self, channel: Channel) -> Channel:
        """Return `channel`, and below its rows any that the objective brings itself. Its `layout` makes them probes."""
        return channel

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": self.stored_as or type(self).__qualname__}

    def for_system(self, system: System) -> Self:
        """Return the objective, with what it lacks taken from a channel's `system.users` and `system.transmitters`."""
        return self

    def inputs(self, channel: Channel, wrapped: bool = False) -> tuple[Tensor, ...]:
        """The checked `tensors` for `channel`. If `Wideband` or `Average` has `wrapped` this, they get its axis too."""
        batch, checked = channel.batch_shape[: -1 if self.shared or wrapped else None], []
        for index, given in enumerate(self.tensors):
            name = f"tensor {index} of {self}"
            tensor = given if isinstance(given, Tensor) else as_tensor(given, name, channel.device)
            if not _begins_with(tensor, batch):
                raise ValueError(
                    f"{name} must begin with the batch axes {tuple(batch)}; got shape {tuple(tensor.shape)}"
                )
            if wrapped and not _begins_with(tensor, channel.batch_shape):
                tensor = tensor.unsqueeze(len(batch))
            if tensor.device != channel.device:
                raise ValueError(f"{name} is on {tensor.device}, but the channel is on {channel.device}")
            require(~unwrapped(tensor).isnan(), f"{name} holds NaN")
            checked.append(in_precision(tensor, torch.complex128))
        return tuple(checked)

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        """Who sends the columns of the precoder, and whom they reach. By default there is one transmitter."""
        streams = self.streams or min(rx_antennas, tx_antennas)
        return Layout(streams, (tx_antennas,), competing=1 < streams == rx_antennas and not self.constrained)

    def feasible_in_search(self, W: Tensor) -> Tensor:
        """Bring any `W` within the power constraint during a search. By default that is `feasible`."""
        return self.feasible(W)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        """The variables to start from. For a random start, `draw(*shape)` gives complex Gaussian entries."""
        return self.feasible(first_precoder(Heq, self.layout(*Heq.shape[-2:]).streams, draw))

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The precoder that the variables stand for."""
        return self.feasible(X)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Variables that do as well as the precoder `W`, for a warm start."""
        return W

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        """The value in nats and its gradients, by autograd. They have gradients of their own if any input has."""

        def nats(Heq: Tensor, X: Tensor, rest: tuple[Setting, tuple[Tensor, ...]]) -> Tensor:
            objective = self.within(rest[0])
            return NATS_PER_BIT * objective.value(Heq, objective.precoder(Heq, X), *rest[1])

        return gradients_of(nats, Heq, X, (self.setting, tensors))

    def value_gradients(self, Heq: Tensor, W: Tensor) -> Gradients:
        """The value in nats, and its gradients in `Heq` and in the precoder itself. By default autograd finds them."""

        def nats(Heq: Tensor, W: Tensor, setting: Setting) -> Tensor:
            return NATS_PER_BIT * self.within(setting).value(Heq, W, *setting.tensors)

        return gradients_of(nats, Heq, W, self.setting)

    def required_parametrisation(self) -> "Parametrisation | None":
        """Variables that are part of the problem, such as those of a formula. Every solver must keep to them."""
        own = any(getattr(type(self), name) is not getattr(Objective, name) for name in _VARIABLES)
        return OwnVariables() if own else None

    def parametrisation(self) -> "Parametrisation | None":
        """Variables that reach the optimum faster than a free matrix does, or `None`.

        They are only a shortcut. Amplifiers do without them, and so do wrappers, unless `over_samples` or
        `for_any_rates` offers some.
        """
        if type(self).gradients is not Objective.gradients and not self.constrained:
            return OwnVariables(analytic=True)
        return self.required_parametrisation()

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...] | None:
        """The antennas of each receiver, if the objective depends only on rates that they can decode."""
        return None

    def weighted_sum_rate(self, rx_antennas: int, tx_antennas: int, device: torch.device) -> StreamAssignment | None:
        """Who sends and decodes each stream, if the value is a weighted sum rate that WMMSE can maximise."""
        return None

    def backs_off(self, rx_antennas: int, tx_antennas: int) -> bool:
        """Whether the constraints may make it pay to leave a budget unspent."""
        return self.constrained

    def equalised(self, Heq: Tensor, W: Tensor) -> Tensor | None:
        """Return `W` one step nearer to equal rates, if the users should end at one rate."""
        return None

    def neighbour(self, Heq: Tensor, W: Tensor, noise: Tensor, layout: Layout) -> Tensor | None:
        """A precoder from which an ascent may reach another optimum than from `W`, at any power.

        `noise` is complex Gaussian, in the shape of `W`. Where it is zero, return the best guess. By default, where the
        streams of the search's `layout` compete, some others are on. There, a user's columns of `W` come orthogonal,
        so that each one that is on is a stream.
        """
        if not layout.competing:
            return None
        rows, Heq, private = Heq.shape[-2], Heq.flatten(0, -3), W.flatten(0, -3)[..., : Heq.shape[-2]]
        senders, antennas = layout.stations()
        on = other_streams(Heq, private, noise.flatten(0, -3)[:, 0, :rows], senders[:rows], antennas)
        return torch.cat([precoder_for(Heq, on).view(*W.shape[:-1], rows), W[..., rows:]], -1)


class Parametrisation:
    """The variables `X` in which a solver searches for a precoder. `Objective.parametrisation` offers one.

    `X` is complex, with the batch axes of `Heq` and two more. Each method gets the objective in its `setting`.

    Attributes:
        analytic: whether it defines `gradients`. Otherwise autograd finds them.
        smooth: whether those gradients take no minimum.
        prescribed: whether a formula fixes the precoder, and spends the budget.
        optimal: whether it computes the best precoder for each link, and so needs no variables and no multipliers.
        allocation: `"waterfilling"` or `"uniform"`, if the value is the capacity under that split of the power.

    Example:
        >>> tb.objectives.Capacity().parametrisation().optimal
        True
    """

    analytic = False
    smooth = True
    prescribed = False
    optimal = False
    allocation: str | None = None

    def start(self, objective: Any, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        """The variables for the precoder `W`, or else random ones by `draw`, or the usual ones. By default none."""
        return Heq.new_empty(*Heq.shape[:-2], 0, 1)

    def precoder(self, objective: Any, Heq: Tensor, X: Tensor) -> Tensor:
        """The feasible precoder that the variables stand for."""
        raise NotImplementedError

    def gradients(self, objective: Any, Heq: Tensor, X: Tensor) -> Gradients:
        """The value in nats, and its gradients in `Heq` and `X`."""
        raise NotImplementedError

    def weighted_gradients(self, objective: Any, Heq: Tensor, X: Tensor, weights: Tensor) -> Gradients | None:
        """Those of the sum of the users' rates with `weights` `(N, users)`, or `None` to leave them to autograd."""
        return None

    def variables_near(self, objective: Any, Heq: Tensor, X: Tensor, W: Tensor) -> Tensor:
        """Of the variables that stand for the precoder `W`, those that are nearest to `X`. By default any."""
        return self.start(objective, Heq, W=W)

    def warm_start(self, objective: Any, W: Tensor) -> Tensor:
        """Return the precoder of a warm start as one that these variables can stand for."""
        return objective.feasible_in_search(W)

    def size(self, X: Tensor) -> Tensor:
        """The squared length against which a step in `X` is measured, `(N,)`."""
        return energy(X.flatten(1, -2))

    def quieter(self, X: Tensor, share: float) -> Tensor | None:
        """The variables that send this `share` of the power of `X`, if the power is a variable."""
        return None

    def freed(self, X: Tensor, gradient: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `X` away from any saddle of the variables themselves, at which an ascent would stay for good."""
        return X

    def over_samples(self) -> "Parametrisation | None":
        """The variables to use where samples share a surface, if any of this kind serve."""
        return None

    def for_any_rates(self) -> "Parametrisation | None":
        """Variables of this kind that reach all the rates that the users can have together, if there are any."""
        return None


class OwnVariables(Parametrisation):
    """The variables of an objective's `initial`, `precoder`, `variables` and `gradients`."""

    def __init__(self, analytic: bool = False) -> None:
        self.analytic = analytic

    def start(self, objective: Objective, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        return objective.initial(Heq, draw) if W is None else objective.variables(Heq, W)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        return capped(objective, objective.precoder(Heq, X))

    def gradients(self, objective: Objective, Heq: Tensor, X: Tensor) -> Gradients:
        return objective.gradients(Heq, X, *objective.setting.tensors)


Kind = TypeVar("Kind", bound=Objective)


def changed(original: Kind, /, **attributes: Any) -> Kind:
    """A shallow copy with other attributes."""
    other = copy.copy(original)
    vars(other).update(attributes)
    return other


def check_two_way(objective: Objective, design: Solution | bool) -> None:
    """Raise if `objective` needs a passive, reciprocal surface, and `design` is false or has another."""
    if objective.two_way and not (
        design if isinstance(design, bool) else not design.amplifies and is_symmetric(design._surface)
    ):
        raise ValueError(f"{objective} hears an echo through the surface, so that must be passive and reciprocal")


def capped(objective: Objective, W: Tensor) -> Tensor:
    """Bring `W` within the budget of `objective`, without scaling up what lies below it."""
    allowed = objective.feasible(W)
    return torch.where(W.abs() > allowed.abs() * (1 + 1e-12), allowed, W)


def overspent(objective: Objective, W: Tensor) -> Tensor:
    """The share `(N,)` by which `W` passes its budgets. Within them, `feasible` makes no entry smaller."""
    used, allowed = (squared(x).flatten(1) for x in (W, objective.feasible(W)))
    return (used - allowed).clamp_min(0).sum(1) / allowed.sum(1).clamp_min(1)


def first_precoder(Heq: Tensor, streams: int, draw: Draw | None) -> Tensor:
    """The strongest modes of the link, or a random matrix, at no particular power."""
    nt = Heq.shape[-1]
    if draw is not None:
        return draw(*Heq.shape[1:-2], nt, streams).expand(*Heq.shape[:-2], -1, -1)
    directions = precoder_from_modes(Heq, transmit_modes(Heq.detach(), True), True)
    return directions[..., torch.arange(streams, device=Heq.device) % nt]


def gradients_of(function: Callable[..., Tensor], Heq: Tensor, X: Tensor, rest: Any) -> Gradients:
    """Return the gradients of `function(Heq, X, rest)` by autograd. `rest` is a tree of further tensors."""
    refuse_export(
        "a solver for this objective, since that finds its gradient by autograd. Give the objective `gradients`"
    )
    if transforms():
        value, pull_back = torch.func.vjp(lambda *z: function(*z, rest), Heq, X)[:2]
        return Gradients(value, *pull_back(torch.full_like(value, 0.5)))
    nested = torch.is_grad_enabled() and any(x.requires_grad for x in trees.leaves((Heq, X, rest)))
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [x.clone().requires_grad_() for x in (Heq, X)]
        value = function(*inputs, trees.each(lambda x: x.clone() if x.is_inference() else x, rest))
        D, E = torch.autograd.grad(value.sum() / 2, inputs, create_graph=nested, materialize_grads=True)
    return Gradients(value.detach(), D, E)


def _begins_with(tensor: Tensor, batch: torch.Size) -> bool:
    return tensor.ndim >= len(batch) and all(n in (1, size) for n, size in zip(tensor.shape, batch, strict=False))
