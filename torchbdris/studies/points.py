"""One point of a figure: one solver on the channels of a scenario or a file. Finished points are kept on disk."""

import dataclasses
import hashlib
import json
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbdris._version import __version__
from torchbdris.data.channel import Channel, flatten
from torchbdris.data.checks import check_flag, check_integer, check_keywords
from torchbdris.hardware.realise import realise
from torchbdris.hardware.varactor import varactor
from torchbdris.io.channels import Recorded
from torchbdris.io.safety import write_json
from torchbdris.nn.checkpoint import model_file
from torchbdris.objectives import Capacity, Objective
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import described, is_rate, with_allocation, with_sharing
from torchbdris.scenarios.scenario import IDLE_KEYS, Scenario, has_user_count
from torchbdris.solvers.bound import upper_bound
from torchbdris.solvers.convergence import unfinished
from torchbdris.solvers.solve import METHODS, solve_quietly
from torchbdris.studies.measure import timed
from torchbdris.studies.models import Task
from torchbdris.studies.own import Own, source_files
from torchbdris.studies.pilots import TOLD
from torchbdris.studies.solvers import Solver, architecture_in, check_bounded, matched, matched_file

BOUND = "bound"
_OF_A_DESIGN = ("rate", "value", "feasible", "transmit_power")

# Goes up when the same settings are solved otherwise. A figure may then replace itself, but reuses no point.
_SOLVERS = 5


def stored(folder: Path, key: str) -> Path:
    return folder / f"{key}.{_SOLVERS}.json"


class Point(NamedTuple):
    """One solver on one scenario.

    Attributes:
        solver: the options of a `Solver`; or the method `bound`. Its `objective` replaces the point's, and its
            `circuit` holds arguments of `tb.realise`, with those of `tb.Varactor` as its `part`. If `aware` is false,
            it is solved without the coupling and scored with it. With `pilots`, it is solved from that many.
        budget: how many seconds to spend on repeats, where the time matters.
        recipe: the config that made `objective`.
        sharing: wraps whichever objective is solved.
        coherence: the symbols of a block, of which the pilots take some. It changes no result, only `data_share`.
        recorded: a file's channels, of which the first `realisations` count. `scenario` then holds their sizes and
            the power, and `fingerprint` stands for their content.
    """

    scenario: Scenario
    noise: float
    solver: dict[str, Any]
    realisations: int
    seed: int
    budget: float = 0.0
    recipe: Any = None
    sharing: str | None = None
    objective: Objective = Capacity()
    classes: tuple[Any, ...] = ()
    coherence: int | None = None
    recorded: Recorded | None = None
    fingerprint: str = ""

    def key(self) -> str:
        """Changes with anything that changes the result, a retrained checkpoint or a user's edited code included."""
        model, inner = self.solver.get("model"), innermost(self.objective)
        own = [each for each in self.solver.values() if isinstance(each, Own)]
        files = [] if model is None or isinstance(model, Own) else [model_file(str(model))]
        things = [type(self.objective), type(inner), getattr(inner, "function", None), *self.classes]
        files += source_files(things + [type(each.built) for each in own], [self.recipe, *(x.recipe for x in own)])
        hashes = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()]
        scenario = dataclasses.asdict(self.scenario) | {"users_given": has_user_count(self.scenario)}
        scenario = {name: x for name, x in scenario.items() if (name, x) not in IDLE_KEYS.items()}
        content = [
            __version__,
            scenario,
            *self[1 : 8 if self.sharing else 7],
            hashes,
            *filter(None, [self.fingerprint]),
        ]
        text = json.dumps(content, sort_keys=True, default=lambda each: [each.recipe, each.state])
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def rehearse(self, device: torch.device) -> None:
        """Raise at once any error that the settings would raise later, by solving one channel at zero power."""
        self._measured(device, rehearsal=True)

    def result(self, path: Path, device: torch.device) -> dict[str, Any]:
        """Each realisation's metrics, and whether it `converged` and is `feasible`; and the `seconds` for all.

        `unfinished` holds how many channels ran out of iterations, and of how many. `users` counts the users' rates.
        """
        if not path.exists():
            write_json(path, self._measured(device))
        return json.loads(path.read_text(encoding="utf-8"))

    def asked(self) -> tuple[dict[str, Any], Objective]:
        """The solver's options, and the objective before it has met the users."""
        options = dict(self.solver)
        own = options.pop("objective", None)
        objective = self.objective if own is None else own.built if isinstance(own, Own) else described(own)
        if "allocation" in options:
            objective = with_allocation(objective, options.pop("allocation"))
        return options, with_sharing(objective, self.sharing)

    def posed(self) -> tuple[dict[str, Any], Objective, Scenario | Channel]:
        """A file's channels come with the realisations along their first axis."""
        options, objective = self.asked()
        if self.recorded is None:
            return options, *matched(objective, self.scenario)
        objective, file = matched_file(objective, self.recorded)
        return options, objective, flatten(file.channel, objective.shared or file.has_subcarriers)[: self.realisations]

    def data_share(self) -> float:
        """What the pilots leave of a block. Each pattern takes a symbol for each transmitting antenna."""
        if self.coherence is None or self.solver.get("pilots") is None:
            return 1.0
        origin, count = self.posed()[2], check_integer(self.solver["pilots"], "pilots")
        symbols = count * (origin.sample(1) if isinstance(origin, Scenario) else origin).tx_antennas
        if symbols > self.coherence:
            raise ValueError(f"{count} patterns take {symbols} symbols, more than the coherence of {self.coherence}")
        return 1 - symbols / self.coherence

    def _measured(self, device: torch.device, rehearsal: bool = False) -> dict[str, Any]:
        (options, objective, origin), scenario = self.posed(), self.scenario
        count, circuit = 1 if rehearsal else self.realisations, options.pop("circuit", None)
        channel = (origin.sample(count, seed=self.seed) if isinstance(origin, Scenario) else origin[:count]).to(device)
        pilots = options.pop("pilots", None)
        # A user's function need not be finite at zero power, and pilots need some.
        silent = rehearsal and is_rate(objective) and pilots is None
        problem = (channel, 0.0 if silent else float(scenario.power), self.noise)
        check_keywords(realise, circuit or {}, "circuit")
        if circuit and circuit.get("part") is not None:
            circuit = circuit | {"part": varactor(circuit["part"], "part")}
        aware, record = check_flag(options.pop("aware", True), "aware"), dict[str, Any]()
        if not aware and (circuit is not None or options.get("method") == BOUND):
            raise ValueError("a circuit and the bound are for the true link, so they cannot go with aware: false")
        if pilots is not None and (circuit is not None or not aware or options.get("method") == BOUND):
            raise ValueError("a circuit, the bound and aware: false work on the channel, so they cannot go with pilots")
        if options.get("method") == TOLD:
            options.setdefault("rice_factor", scenario.rice_factor)
        if options.get("method") == BOUND:
            del options["method"]
            check_bounded(objective)
            check_keywords(upper_bound, options, "the bound")
            architecture = architecture_in(options)
            rate, seconds = upper_bound(*problem, architecture=architecture, **options), 0.0
            unknown, plain = rate * torch.nan, is_rate(objective) and not getattr(objective, "weights", None)
            fields = {"rate": rate, "value": rate if plain else unknown, "streams": unknown, "weakest": unknown}
            fields |= dict.fromkeys(("converged", "feasible"), torch.ones_like(rate)) | {"transmit_power": unknown}
        else:
            task = Task(channel, channel if aware else channel.uncoupled(), *problem[1:], objective, seed=self.seed)
            task = task if pilots is None else task._replace(pilots=check_integer(pilots, "pilots"))
            solver = Solver(options, device, self.classes)
            job, given = partial(solver.run, task), partial(solver.arguments, task)
            output, seconds = (job(*given()), 0.0) if rehearsal else timed(job, device, self.budget, given)
            solution = solver.scored(task, output)
            # A published method's limit is part of it, and any other that is given is meant.
            method = METHODS.get(options.get("method", "fast"))
            if "max_iterations" not in options and not (method and method.kind == "capacity"):
                record["unfinished"] = [unfinished(solution), solution.rate.numel()]
            fields = {name: getattr(solution, name) for name in (*_OF_A_DESIGN, "streams", "converged")}
            user_rates = solution.user_rates
            if circuit is not None and not rehearsal:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*fragile")
                    built = realise(solution, channel, **circuit, objective=objective)
                fields, user_rates = fields | {name: getattr(built, name) for name in _OF_A_DESIGN}, built.user_rates
            record["users"] = user_rates.shape[-1]
            fields["weakest"] = user_rates.reshape(len(channel), -1, record["users"]).mean(1).amin(-1)
        direct = solve_quietly(*problem, objective=objective, method="none")
        fields |= {"gain": fields["rate"] - direct.rate, "feasible_direct": direct.feasible}
        # The subcarriers of a realisation are not independent samples.
        means = {name: x.double().reshape(len(channel), -1).mean(1).tolist() for name, x in fields.items()}
        return means | record | {"seconds": seconds}
