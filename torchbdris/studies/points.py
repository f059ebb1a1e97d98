"""One point of a comparison: the complete settings of one curve at one value of the sweep, and what they achieve."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures import Architecture
from torchbdris.core.seeding import seeded
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_keywords
from torchbdris.data.feasibility import is_symmetric
from torchbdris.engine.timing import timed
from torchbdris.hardware.realise import realise
from torchbdris.objectives import Objective
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import is_rate
from torchbdris.scenarios.estimation import aged_by_seed
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.bound import upper_bound
from torchbdris.solvers.convergence import unfinished
from torchbdris.solvers.solve import METHODS
from torchbdris.solvers.task import Function, Task
from torchbdris.studies.origins import Origin
from torchbdris.studies.pilots import precoder_pilots_for
from torchbdris.studies.solvers import Solver

# For each realisation, the metrics and whether it `converged` and is `feasible`. For all of them, the `seconds`; how
# many channels were `unfinished`, and of how many; the number of `users`; and whether the surfaces are `reciprocal`.
Result = dict[str, Any]

BOUND = "bound"
_OF_A_DESIGN = ("rate", "value", "feasible", "transmit_power")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """The complete settings of one curve at one value of the sweep. Nothing changes once it is made.

    Attributes:
        origin: the channels. Given ones have one axis of realisations, of which the first `realisations` count.
        method: a name, which may be `bound`; a model; or a function. `options` are its keywords.
        pilots: if set, the method gets a sounding with that many patterns.
        pilot_power: that of a pilot symbol. By default it is `power`.
        precoder_pilots: how many of the patterns sound the designed surface. By default the method says.
        time_correlation: if set, the links age by these between the design and its score.
        coupling_aware: if false, the method gets the channel without its coupling.
        circuit: arguments of `tb.realise`. The circuit is then scored, and not the surface that it was made from.
        timing_seconds: how long to repeat the method, for its shortest time.
        coherence: the symbols of a block, of which the pilots take some. It changes no result, only `data_share`.
        recipes: what the objective and the architecture were made from.
    """

    origin: Origin
    realisations: int = 1
    seed: int
    power: float
    noise: float
    objective: Objective
    architecture: Architecture | None
    method: str | Function
    options: Mapping[str, Any]
    pilots: int | None
    pilot_power: float | None
    precoder_pilots: int | None
    time_correlation: list[float] | None
    coupling_aware: bool
    circuit: Mapping[str, Any] | None
    timing_seconds: float
    coherence: int | None
    recipes: Mapping[str, Any]

    def channels_in_words(self, name: Callable[[Any], Any] = id) -> str:
        """Text that two points share if they see the same channels. `name` stands in for what is not plain data."""
        origin = self.origin
        about = vars(origin) | {"power": None} if isinstance(origin, Scenario) else [name(origin), origin.batch_shape]
        return json.dumps([about, origin._system, self.realisations, self.seed], sort_keys=True, default=name)

    def in_words(self, name: Callable[[Any], Any] = id) -> str:
        """Return text that two points share if they have the same result."""
        apart = ("origin", "realisations", "seed", "objective", "architecture", "coherence")  # Or in the `recipes`.
        settings = {key: x for key, x in vars(self).items() if key not in apart}
        settings["precoder_pilots"] = precoder_pilots_for(self.method, self)
        return json.dumps([self.channels_in_words(name), _plain(settings, name)], sort_keys=True)

    def without_surface(self) -> "Point":
        nothing: dict[str, Any] = dict.fromkeys(("pilots", "pilot_power", "precoder_pilots", "circuit", "coherence"))
        nothing |= {"method": "none", "options": {}, "coupling_aware": True, "timing_seconds": 0.0}
        return dataclasses.replace(self.fully_connected(), **nothing)

    def fully_connected(self) -> "Point":
        return dataclasses.replace(self, architecture=None, recipes={**self.recipes, "architecture": None})

    def channel(self, count: int | None = None) -> Channel:
        """The first `count` realisations, or all, along the first batch axis. Subcarriers are the second."""
        origin, count = self.origin, count or self.realisations
        if isinstance(origin, Scenario):
            return origin.sample(count, seed=self.seed).detach()
        return origin[:count].detach()

    def data_share(self) -> float:
        """What the pilots leave of a block. Each pattern takes a symbol for each transmitting antenna."""
        if self.coherence is None or self.pilots is None:
            return 1.0
        symbols = self.pilots * self.channel(1).tx_antennas
        if symbols > self.coherence:
            raise ValueError(
                f"{self.pilots} patterns take {symbols} symbols, more than the coherence of {self.coherence}"
            )
        return 1 - symbols / self.coherence

    def check(self, channel: Channel) -> None:
        """Raise what can be known to be wrong before any work. A user's function is not called."""
        if self.method == BOUND:
            check_keywords(upper_bound, self.options, "the bound")
            self._bound(channel[:1], max_iterations=0)
        else:
            self._solver(channel).check(self._task(channel))

    def measure(self, channel: Channel) -> Result:
        """A method that draws random numbers gets the same ones in every run."""
        with seeded([self.seed], channel.device):
            fields, record = self._of_the_bound(channel) if self.method == BOUND else self._of_a_design(channel)
        # The subcarriers of a realisation are not independent samples.
        return {name: x.double().reshape(len(channel), -1).mean(1).tolist() for name, x in fields.items()} | record

    def _task(self, channel: Channel) -> Task:
        seen = channel if self.coupling_aware else channel.uncoupled()
        sounding = {name: getattr(self, name) for name in ("pilots", "seed", "pilot_power", "precoder_pilots")}
        truth = aged_by_seed(channel, self.time_correlation, self.seed)
        return Task(truth, seen, self.power, self.noise, self.objective, **sounding)

    def _solver(self, channel: Channel) -> Solver:
        options = {**self.options, "method": self.method, "architecture": self.architecture}
        return Solver(options, channel.device, any_symmetry=True)

    def _bound(self, channel: Channel, **options: Any) -> Tensor:
        options = {**self.options, **options, "objective": self.objective, "sharing": "none"}
        return upper_bound(channel, self.power, self.noise, architecture=self.architecture, **options)

    def _of_the_bound(self, channel: Channel) -> tuple[dict[str, Tensor], Result]:
        rate, seconds = timed(partial(self._bound, self._task(channel).truth), channel.device)
        unknown, plain = (
            rate * torch.nan,
            is_rate(self.objective) and not getattr(innermost(self.objective), "weights", None),
        )
        fields = dict.fromkeys(("streams", "weakest", "transmit_power"), unknown)
        fields |= dict.fromkeys(("converged", "feasible"), torch.ones_like(rate))
        return fields | {"rate": rate, "value": rate if plain else unknown}, {"seconds": seconds}

    def _of_a_design(self, channel: Channel) -> tuple[dict[str, Tensor], Result]:
        solution, seconds = self._solver(channel).measure(self._task(channel), self.timing_seconds)
        design: Any = solution
        if self.circuit is not None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*fragile")
                job = partial(realise, solution, channel, **self.circuit, objective=self.objective)
                design, tuning = timed(job, channel.device)
            seconds += tuning
        users = design.user_rates.shape[-1]
        fields = {name: getattr(design, name) for name in _OF_A_DESIGN}
        fields |= {"streams": solution.streams, "converged": solution.converged}
        fields["weakest"] = design.user_rates.reshape(len(channel), -1, users).mean(1).amin(-1)
        record: Result = {"seconds": seconds, "users": users}
        if callable(self.method):
            record["reciprocal"] = is_symmetric(solution._surface)
        # A published method's limit is part of it, and any other that is given is meant.
        published = isinstance(self.method, str) and self.method in METHODS and METHODS[self.method].kind == "capacity"
        if "max_iterations" not in self.options and not published:
            record["unfinished"] = [unfinished(solution), solution.rate.numel()]
        return fields, record


def _plain(value: Any, name: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item, name) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, name) for item in value]
    return value if isinstance(value, int | float | str | None) else {"object": name(value)}
