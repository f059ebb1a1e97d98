"""The one result type of every method and model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import anchor_of, exporting, without_derivative
from torchbdris.core.boundary import eager
from torchbdris.core.internals import edits
from torchbdris.core.linalg import energy
from torchbdris.core.loop import extended
from torchbdris.core.partition import Partition
from torchbdris.data.batched import Batched, deduplicated, registered
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import as_matrices, check_impedance
from torchbdris.data.surface import Surface, is_symmetric, nearest, susceptance, violations
from torchbdris.data.system import common
from torchbdris.data.units import USUAL_IMPEDANCE

# The tensors that every solution holds, and how many axes each has beyond the batch.
FIELDS = {
    "rate": 0,
    "value": 0,
    "user_rates": 1,
    "covariance": 2,
    "precoder": 2,
    "streams": 0,
    "iterations": 0,
    "converged": 0,
    "feasible": 0,
    "history": 1,
    "power": 0,
    "noise": 0,
}
# Those that only some solutions hold.
EXTRAS = {"core": 3, "bound": 0, "_blocks": 3, "parameters": 1, "frequencies": 0}
_OF_THETA = ("_factor", "_blocks", "core", "parameters")
# Those that keep the axis of the channels which share a surface.
PER_SAMPLE = ("covariance", "precoder", "streams", "power", "noise", "frequencies")
_SPENT = (
    "transmit_power has no derivative here. Differentiate `value`, which for MinimumPower is the saving in decibels"
)


class Scored:
    """A surface with the transmitter and the objective that it was scored with: a solution or a circuit."""

    rate: Tensor
    value: Tensor
    feasible: Tensor
    precoder: Tensor
    power: Tensor
    estimated: bool

    @property
    def transmit_power(self) -> Tensor:
        """The watts that all the transmitters spend together, `(...)`; over subcarriers, their mean.

        It is NaN where the design is not `feasible`.
        """
        watts = energy(self.precoder)
        watts = nan_unless(self.feasible, watts.mean(-1) if watts.ndim > self.rate.ndim else watts)
        return watts if watts.requires_grad else without_derivative(watts, self.value, _SPENT)

    @property
    def objective(self) -> dict[str, Any]:
        """The objective's `name` and its options."""
        raise NotImplementedError

    @property
    def _surface(self) -> Surface:
        raise NotImplementedError


@registered
@dataclass(eq=False, repr=False, kw_only=True)
class Solution(Batched, Scored):
    """A surface and a precoder for each channel of a batch, with the rates that they achieve.

    A solution has `len`, indexing over the batch, `to`, `cpu`, `detach` and `cat`, and a `DataLoader` can stack it.
    Once it is detached, it can be copied and pickled.

    Attributes:
        rate: the rate that `theta` and `precoder` achieve in bit/s/Hz, `(...)`. It is the sum over the users, and the
            mean over channels that share the surface.
        value: the value of the objective, `(...)`.
        user_rates: each user's rate in bit/s/Hz, `(..., users)`.
        covariance: the transmit covariance in watts, `(..., Nt, Nt)`.
        precoder: `W` in √W, with `WWᴴ = covariance`, `(..., Nt, streams)`. For the capacity it has Nt columns, with the
            strongest stream first and zeros for those that are off.
        streams: how many streams get power, `(...)`.
        iterations: how many iterations the method made, `(...)`.
        converged: whether the method ended at a stationary point, or is a closed form, `(...)`.
        feasible: whether the objective's constraints are met, `(...)`. Where they are not, `rate`, `value` and
            `transmit_power` are NaN, and the other fields show the design that missed by least.
        history: the value at the start and after each iteration, `(..., T)`. A finished channel repeats its last value.
        power: the transmit power that was allowed, in watts, `(...)`.
        noise: the noise power in watts, `(...)`.
        core: for a non-reciprocal surface, the unitary middle factor `T` of each block `VTVᵀ`, `(..., groups, r, r)`.
        bound: the upper bound on `rate`, if `torchbdris solve bound=true` stored it, `(...)`.
        parameters: the parameters of the surface, for an architecture of your own, `(..., P)`.
        frequencies: the channel's frequencies in hertz, if it has any, `(...)`.
        impedance: the channel's reference impedance in ohms, if it has one.
        users: the antennas of each of the channel's users, if it states them.
        estimated: whether it was made from an estimate, from pilots or from an aged channel. Its rates are then those
            on that channel, and `tb.assess` gives the true ones, with this very precoder.
        config: the settings that made this solution.

    Where K channels share the surface, `covariance`, `precoder`, `streams`, `power`, `noise` and `frequencies` keep
    that axis. Only a robust design has one `covariance` and one `precoder` for them all.

    Example:
        >>> channel = tb.Scenario(elements=8).sample(3)
        >>> solution = tb.solve(channel, "0dBm", "-101dBm")
        >>> torch.allclose(tb.capacity(solution.equivalent(channel), "0dBm", "-101dBm"), solution.rate)
        True
    """

    rate: Tensor
    value: Tensor = None  # type: ignore[assignment]
    user_rates: Tensor = None  # type: ignore[assignment]
    covariance: Tensor
    precoder: Tensor
    streams: Tensor
    iterations: Tensor
    converged: Tensor
    feasible: Tensor = None  # type: ignore[assignment]
    history: Tensor
    power: Tensor
    noise: Tensor
    # The surface is one of these two.
    _factor: Tensor | Callable[[], Tensor] | None = None
    _blocks: Tensor | None = None
    core: Tensor | None = None
    bound: Tensor | None = None
    parameters: Tensor | None = None
    frequencies: Tensor | None = None
    impedance: float | None = None
    estimated: bool = False
    users: tuple[int, ...] | None = None
    config: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Without them, the objective is the capacity of one user.
        if self.value is None:
            self.value = self.rate
        if self.user_rates is None:
            self.user_rates = self.rate[..., None]
        if self.feasible is None:
            self.feasible = torch.ones_like(self.rate, dtype=torch.bool)

    @property
    def batch_shape(self) -> torch.Size:
        return self.rate.shape

    @property
    def objective(self) -> dict[str, Any]:
        return self.config.get("objective") or {
            "name": "capacity",
            "allocation": self.config.get("allocation", "waterfilling"),
        }

    @property
    def architecture(self) -> dict[str, Any]:
        """The architecture's `name` and its options. For a surface that was given, the groups that it has."""
        if known := self.config.get("architecture"):
            return known
        reciprocal = self.core is None and is_symmetric(self._surface)
        return {"name": "groups", "sizes": self.group_size, "reciprocal": reciprocal}

    @property
    def amplifies(self) -> bool:
        """Whether the surface is active, so that the rates include its noise."""
        return {"power", "noise"} <= (self.config.get("architecture") or {}).keys()

    @property
    @eager
    def factor(self) -> Tensor | None:
        """The compact surface `V`, `(..., groups, group_size, r)`: each block is `VVᵀ` where the channel sees it.

        It is `None` unless the surface was solved for, with equal and lossless groups of neighbours.
        """
        if callable(self._factor):
            self._factor = self._factor()
        return self._factor

    @property
    def group_size(self) -> int:
        """The number of connected elements.

        For a surface without a `factor`, it is read from `Θ`: it is the size of the smallest equal diagonal blocks that
        hold all the nonzero entries.
        """
        return self._surface.group_size

    @cached_property
    @eager
    def theta(self) -> Tensor:
        """The scattering matrix `Θ`, `(..., M, M)`. It is formed on first use, and is zero for `method="none"`.

        If you edit it, copies and `tb.assess` take the edit, and `tb.save_solution` refuses it.
        """
        surface = stored_surface(self)
        with torch.set_grad_enabled(any(x.requires_grad for x in trees.leaves(surface))):
            theta = surface.dense()
        self._formed = (theta, edits(theta))
        return theta

    @property
    @eager
    def reflections(self) -> Tensor:
        """The entries of a diagonal surface, `(..., M)`. Unlike `theta`, this forms no M x M matrix."""
        surface = self._surface
        if surface.group_size > 1:
            raise ValueError(f"this surface has groups of {surface.group_size}, so it is not diagonal. Read `theta`")
        return surface.blocks_of(Partition(surface.elements, 1)).flatten(-3)

    @property
    def _surface(self) -> Surface:
        """What `theta` shows, also where it has been replaced or edited, as to quantise it."""
        return Surface.of(self.theta) if is_edited(self) else stored_surface(self)

    @eager
    def equivalent(self, channel: Channel) -> Tensor:
        """Return the link `Heq` `(..., Nr, Nt)` that this surface makes of any `channel` with as many elements.

        It includes the channel's coupling, if there is one.

        If the surface was solved for several subcarriers or samples, it serves the channel's whole last batch axis.
        """
        surface = self._surface
        surface.check_fit(check_channel(channel), "the solution")
        return serving(self, surface, channel).equivalent(channel).to(channel.dtype)

    @eager
    def susceptance(self, impedance: float | str | None = None) -> Tensor:
        """Return each group's fully connected network `B` in siemens, `(..., groups, group_size, group_size)`.

        `B` is real and symmetric. It is the one of least norm for which `(I + jZ₀B)⁻¹ (I − jZ₀B)` gives the same `Heq`
        as `theta`, so it differs from `theta` in the directions that the channel does not see.

        Args:
            impedance: the reference `Z₀` in ohms. It is the channel's if that has one, and is otherwise 50 by default.

        Raises:
            ValueError: if `Θ` has an eigenvalue of −1 that the channel sees, since that needs an infinite `B`.
                Real-valued channels often have such an optimum, or give a very large `B` near one.
        """
        factor = (surface := buildable_surface(self)).factor
        if factor is None:
            factor = nearest(Surface(None, surface.leading.detach()), Partition(surface.elements, surface.group_size))
        return susceptance(factor, reference_impedance(impedance, self.impedance, "solution"))

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        surfaces = [stored_surface(part) for part in parts]
        common("objective", (str(part.objective) for part in parts))

        def kind(part: Self, surface: Surface) -> str:
            held = [name for name in ("core", "bound", "_blocks") if getattr(part, name) is not None]
            amplifiers = [part.architecture] if part.amplifies else []
            return f"{tuple(surface.leading.shape[parts[0].rate.ndim :])} with {held + amplifiers}"

        common("kind of surface", map(kind, parts, surfaces))
        fields = _combined_fields(function, parts)
        fields["impedance"] = common("reference impedance", (part.impedance for part in parts if part.impedance))
        fields["_factor"] = None if parts[0].factor is None else function(*(part.factor for part in parts))
        fields["estimated"] = any(part.estimated for part in parts)
        solution = cls(**fields, users=parts[0].users, config=parts[0].config)
        if any(map(is_edited, parts)):
            thetas = (as_matrices(x.theta, "theta").expand(own.shape) for x, own in zip(parts, surfaces, strict=True))
            solution.theta = function(*thetas)
        return solution

    def __getstate__(self) -> dict[str, Any]:
        edit = {"theta": as_matrices(self.theta, "theta")} if is_edited(self) else {}
        kept = {name: value for name, value in vars(self).items() if name not in ("_formed", "theta")}
        return kept | edit | {"_factor": self.factor}

    def __repr__(self) -> str:
        count, met, mean = self.rate.numel(), int(self.feasible.sum()), self.rate.detach()[self.feasible].mean()
        words = f"batch={tuple(self.rate.shape)}, mean rate={mean:.4f} bit/s/Hz"
        if met < count:
            words += f" over the {met} feasible of {count}"
        if (self.config.get("architecture") or {}).get("reciprocal") is False:
            words += ", non-reciprocal"
        if self.estimated:
            words += " on an estimate"
        return f"Solution({words}, converged={int(self.converged.sum())}/{count})"


def tensors_of(solution: Solution) -> dict[str, Tensor]:
    """Return all the tensors of a solution but its factor, which may not have been formed."""
    return {name: tensor for name in (*FIELDS, *EXTRAS) if (tensor := getattr(solution, name)) is not None}


def refuse_derivatives(solution: Solution, names: Sequence[str], inputs: Sequence[Tensor], message: str) -> None:
    """Make a derivative of these fields in the `inputs` raise `message`. `"theta"` stands for all that holds it."""
    anchor = anchor_of(inputs)
    for name in (each for given in names for each in (_OF_THETA if given == "theta" else [given])):
        if (tensor := solution.factor if name == "_factor" else getattr(solution, name)) is not None:
            setattr(solution, name, without_derivative(tensor.detach(), anchor, message))


def for_inference(solution: Solution, inputs: Sequence[Tensor]) -> Solution:
    """Make any derivative of `solution` raise in an exported program, since that keeps no backward pass of ours."""
    if exporting():
        fields = {name: x for name, x in (tensors_of(solution) | {"_factor": solution.factor}).items() if x is not None}
        names = [name for name, x in fields.items() if x.is_floating_point() or x.is_complex()]
        refuse_derivatives(solution, names, [*inputs, *(fields[name] for name in names)], "")
    return solution


def is_edited(solution: Solution) -> bool:
    """Whether `theta` has been replaced or changed in place, so that the rates are no longer its own."""
    theta, (formed, version) = vars(solution).get("theta"), vars(solution).get("_formed", (None, 0))
    return theta is not None and not (theta is formed and edits(theta) == version)


def reference_impedance(given: float | str | None, own: float | None, owner: str) -> float:
    """Return the reference impedance in ohms.

    `Θ` stands for another network under another reference, so a known one cannot be changed.
    """
    ohms = (own or USUAL_IMPEDANCE) if given is None else check_impedance(given)
    if own not in (None, ohms):
        raise ValueError(f"the {owner} is for a reference of {own:g} ohms, so impedance cannot be {ohms:g}")
    return ohms


def channel_fields(channel: Channel, shape: Sequence[int]) -> dict[str, Any]:
    """The arguments of `Solution` that it takes from its channel. `shape` is the batch, with any shared axis."""
    hertz = None if channel.frequencies is None else deduplicated(channel.frequencies, 0).expand(tuple(shape)).clone()
    system = {"users": channel.users, "estimated": channel._system.is_inexact}
    return {"impedance": channel.impedance, "frequencies": hertz} | system


def nan_unless(feasible: Tensor, values: Tensor) -> Tensor:
    """Return `values` with NaN where the constraints are missed, so that no mean can hide that."""
    return values + torch.zeros_like(values).masked_fill(~feasible, torch.nan)


def stored_surface(solution: Solution) -> Surface:
    """The surface that the rates of `solution` belong to."""
    if solution._blocks is not None:
        return Surface(None, solution._blocks)
    return Surface(solution.factor, solution.core)


def surface_fields(surface: Surface) -> dict[str, Any]:
    """The arguments of `Solution` that hold `surface`."""
    return {"_blocks": surface.core} if surface.factor is None else {"_factor": surface.factor, "core": surface.core}


def spans(scored: Scored, surface: Surface) -> bool:
    """Whether each `surface` of `scored` serves several subcarriers or samples, and so lacks their axis."""
    return scored.power.ndim > scored.rate.ndim == len(surface.batch_shape)


def has_one_precoder(scored: Scored) -> bool:
    """Whether one precoder serves several samples, none of which its transmitter knows to be the channel."""
    return scored.precoder.ndim - 2 < scored.power.ndim


def precoders_of(scored: Scored) -> Tensor:
    """The precoder of `scored`, with an axis for any samples that share its surface."""
    return scored.precoder.unsqueeze(-3) if has_one_precoder(scored) else scored.precoder


def serving(scored: Scored, surface: Surface, channel: Channel, batch: Sequence[int] | None = None) -> Surface:
    """The `surface` of `scored`, with batch axes that broadcast against `channel`, or against a wider `batch`.

    One that was made for K subcarriers serves the last axis of the batch, unless the batch is one subcarrier of each.
    One that lacks the channel's axis of subcarriers serves them all.
    """
    own, batch = surface.batch_shape, channel.batch_shape if batch is None else batch
    if channel.subcarriers and len(own) < len(channel.batch_shape):
        return surface.spanning()
    if not spans(scored, surface):
        if len(own) == 1 and own[0] > 1 and channel.batch_shape == (*own, *own):
            raise ValueError(
                f"the {own[0]} designs could be for either axis of channels of shape {(*own, *own)}. Give them "
                "both axes, as design[:, None] does for the samples of each channel"
            )
        return surface
    if len(batch) > len(own) or tuple(batch[-1:]) not in ((), own[-1:]):
        return surface.spanning()
    if batch and 1 < batch[-1] == scored.power.shape[-1]:
        raise ValueError(
            f"the surfaces are for {own[-1]} channels of as many subcarriers or samples, so the last axis of a batch "
            f"of shape {tuple(batch)} could be either. Give the channel both axes, as channel[..., None] does for one"
        )
    return surface


def buildable_surface(solution: Solution) -> Surface:
    """Return the surface, or raise if no network of susceptances can realise it."""
    surface = solution._surface
    if (energy(surface.leading.detach()) == 0).all(-1).any():
        raise ValueError("this solution has no surface, so it has no susceptance and no circuit")
    if len(surface.batch_shape) > solution.rate.ndim:
        raise ValueError("this solution has a surface for each subcarrier, so no one network realises it")
    if surface.factor is None:
        if faults := violations(surface, Partition(surface.elements, surface.elements), lossless=True):
            raise ValueError(f"no network of susceptances realises this surface: {'; '.join(faults)}")
    elif surface.core is not None:
        raise ValueError(
            "this surface is non-reciprocal, so no network of susceptances realises it; solve with reciprocal=True"
        )
    return surface


def join(parts: Sequence[Solution], batch: Sequence[int], config: dict[str, Any]) -> Solution:
    """Join solutions with one batch axis, and give the result the shape `batch`."""

    def joined(*pieces: Any) -> Tensor:
        whole = torch.cat([piece if isinstance(piece, Tensor) else piece() for piece in pieces])
        return whole if len(batch) == 1 else whole.reshape((*batch, *whole.shape[1:]))

    factor = None if parts[0]._factor is None else partial(joined, *(part._factor for part in parts))
    return Solution(**_combined_fields(joined, parts), _factor=factor, config=config)


def _combined_fields(function: Callable[..., Tensor], parts: Sequence[Solution]) -> dict[str, Any]:
    """Return `function` of each tensor that all the parts have, apart from the factor."""
    columns = {name: [getattr(part, name) for part in parts] for name in (*FIELDS, *EXTRAS)}
    length = max(history.shape[-1] for history in columns["history"])
    columns["history"] = [extended(history, length) for history in columns["history"]]
    return {name: function(*column) for name, column in columns.items() if all(x is not None for x in column)}
