"""The command `torchbdris solve`, which solves simulated channels or those in a file."""

import math
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchbdris.architectures import Architecture, Groups
from torchbdris.cli import settings, targets
from torchbdris.cli.chunks import SAVING, Collector, Parts
from torchbdris.cli.circuits import CircuitWriter
from torchbdris.cli.display import progress, short, warn
from torchbdris.cli.report import Direct, report, surface_in_words
from torchbdris.cli.settings import Job
from torchbdris.core import trees
from torchbdris.data.channel import Channel, flatten
from torchbdris.data.checks import check_choice, check_flag, check_integer
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution
from torchbdris.engine.problem import Problem, pose
from torchbdris.io.outputs import Output, locked
from torchbdris.io.safety import check_writable
from torchbdris.io.solutions import SUFFIXES, has_room_for_theta, is_compact, save_solution
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import is_capacity, is_constrained
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.bound import upper_bound
from torchbdris.solvers.convergence import notice, unfinished
from torchbdris.solvers.solve import solve_quietly
from torchbdris.solvers.task import Task
from torchbdris.studies import caveats
from torchbdris.studies.solvers import Solver

_DTYPES = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
# Keeps a chunk's channels near 64 MB, whatever M is.
_CHUNK_ENTRIES = 2**22


def run(job: Job) -> dict[str, float]:
    if (output := _output(job)) is None:
        return _solve(job, None)
    with locked(output):
        return _solve(job, output)


def _solve(job: Job, output: Path | None) -> dict[str, float]:
    config, owned = job.config, output and Output(output.with_name(f"{output.name}.partial") / "settings.json")
    overwrite = check_flag(config["overwrite"], "overwrite")
    replace = overwrite or bool(owned and owned.record.with_name(SAVING).exists())
    if output:
        check_writable(output, replace)
    objective, origin = asked = settings.problem(job, targets.objective(config), config["allocation"])
    power, noise = settings.transmit_power(job, origin), settings.noise_power(job, origin)
    dtype = _DTYPES[check_choice(config["dtype"], "dtype", _DTYPES)]
    options = config["solver"] | {key: config[key] for key in ("group_size", "reciprocal")}
    if isinstance(options.get("method"), dict):
        options["method"] = targets.instantiated(options["method"], "solver.method")
    solver = Solver(options | {"architecture": targets.architecture(config)}, job.device, targets.classes(config))
    if isinstance(origin, Channel):
        warn(*caveats.about_snr(origin, power, noise))
        batch, origin = origin.batch_shape[: -1 if objective.shared else None], flatten(origin, objective.shared)
        first_channel = origin[:1]
    else:
        batch = torch.Size([check_integer(config["realisations"], "realisations")])
        first_channel = origin.sample(1, seed=config["seed"])
    count, samples = math.prod(batch), first_channel.batch_shape.numel()
    nr, nt, elements = first_channel.rx_antennas, first_channel.tx_antennas, first_channel.elements
    require_memory(count * samples * 2 * nt**2 * COMPLEX_BYTES, f"the covariances of {count} channels")
    problem = pose(first_channel, power, noise, solver.architecture or Groups(), objective)
    # The objective already shares what it should.
    bound = partial(upper_bound, power=power, noise=noise, objective=objective, sharing="none")
    if check_flag(config["bound"], "bound"):
        bound(first_channel, architecture=solver.architecture, max_iterations=0)  # It may refuse.
    size = min(_chunk_size(config, problem), max(1, _CHUNK_ENTRIES // (samples * elements * (nr + nt))))
    parts = Parts(owned, config, origin, objective) if owned and (count > size or owned.record.exists()) else None
    surfaces = count * (1 if objective.shared else samples)
    circuits = config.get("circuit") and CircuitWriter(config["circuit"], output, replace, surfaces, elements)

    def chunk(first: int) -> Channel:
        if isinstance(origin, Scenario):
            return origin.sample(min(size, count - first), seed=config["seed"], first=first).to(job.device, dtype)
        return origin[first : first + size].to(job.device, dtype)

    if circuits and objective.shared:
        circuits.fit_width(map(chunk, range(0, count, size)))
    collector, direct = Collector(count, output), list[Direct]()
    resumed, cut_short, start = 0, 0, time.perf_counter()
    try:
        with progress(count, "channel") as bar:
            for first in range(0, count, size):
                channel = chunk(first)
                stored = parts.load(first) if parts else None
                part = (
                    solver(Task(channel, channel, power, noise, objective), first * surfaces // count)
                    if stored is None
                    else stored
                )
                if config["bound"] and stored is None:
                    part.bound = bound(channel, architecture=_architecture(solver, part, channel))
                collector.add(part)
                cut_short += unfinished(part)
                if stored is not None:
                    resumed += len(part)
                elif parts:
                    parts.save(first, part)
                if circuits:
                    circuits.add(part, channel, objective)
                direct.append(_without_surface(channel, power, noise, objective))
                bar.update(len(part))
    except KeyboardInterrupt:
        if parts and output and parts.folder.exists():
            print(
                f"Finished chunks are in {short(parts.folder)}. "
                f"To go on, repeat the command with output={short(output)}",
                file=sys.stderr,
            )
        raise
    seconds = time.perf_counter() - start

    solved: dict[str, Any] = {
        key: part.config[key] for key in ("objective", "rx_antennas", "allocation") if key in part.config
    }
    solved |= {"architecture": part.config.get("architecture"), "architecture_config": config.get("architecture")}
    solved |= {"objective_config": config["objective"], "power": power, "noise": noise, "solved_with": part.config}
    solution, circuit = collector.result(batch, config | solved), circuits.finish() if circuits else None
    print(
        f"{count} channel{'s' * (count != 1)}{f' of {samples} subcarriers or samples' * (samples > 1)}, {nr}x{nt}, "
        f"{surface_in_words(first_channel, _architecture(solver, part, first_channel), part.config.get('method'))}; "
        f"{settings.describe_budget(power, noise)}" + f"\n{objective}" * (not is_capacity(objective))
    )
    name, constrained = job.choices["solver"], is_constrained(objective)
    metrics = report(solution, trees.stack(direct), circuit, name, seconds, constrained, asked.separate)
    if cut_short:
        warn(notice(cut_short, solution.rate.numel()))
    if resumed:
        print(f"{resumed} channels came from an interrupted run.")
    if output:
        check_writable(output, replace)
        if parts:
            parts.begin_saving()
        save_solution(solution, output, overwrite=replace)
        factored = is_compact(solution) and not has_room_for_theta(solution)
        print(f"Saved {short(output)}{', with the surface in factored form only' * factored}")
    if circuits and circuit:
        circuits.save(circuit)
    if parts:
        parts.remove()
    return metrics


def _architecture(solver: Solver, solution: Solution, channel: Channel) -> Architecture:
    """Return the architecture to report.

    Where the command leaves it open, a model may have chosen its own groups.
    """
    size = solution.group_size
    return solver.architecture or Groups(size if all(count % size == 0 for count in channel.surfaces) else None)


def _without_surface(channel: Channel, power: float, noise: float, objective: Objective) -> Direct:
    # One element is as good as M of them here, and far cheaper.
    direct = Channel(channel.H, channel.F[..., :1], channel.G[..., :1])
    solution = solve_quietly(direct, power, noise, objective=objective, method="none")
    return Direct(*(x.flatten().cpu() for x in (solution.rate.double(), solution.feasible, solution.transmit_power)))


def _output(job: Job) -> Path | None:
    name = job.config["output"]
    if not check_flag(job.config["save"], "save"):
        if name is not None:
            raise ValueError("output is set, but save=false; give only one of the two")
        return None
    # The runs of a sweep share one `output`, so each keeps its file in its own folder.
    path = Path(str(name or "result.npz")).expanduser()
    path = job.folder / path.name if name is None or job.in_sweep else path
    source = job.config["input"]["path"]
    if source is not None and path.resolve() == Path(str(source)).expanduser().resolve():
        raise ValueError(f"the output {path} is the input file")
    return check_writable(path, True, SUFFIXES)


def _chunk_size(config: dict[str, Any], problem: Problem) -> int:
    """Return the chunk size.

    By default it is one that finishes within seconds, so that progress shows and an interruption loses little.
    """
    if config["chunk_size"] is not None:
        return check_integer(config["chunk_size"], "chunk_size")
    grouped = bool(config["group_size"] or config.get("architecture")) or problem.architecture._surfaces.count > 1
    if config.get("circuit") or (problem.inputs.coupling and (grouped or problem.objective.shared)):
        return 16
    slow = grouped or config["solver"].get("method") in ("mm", "elementwise")
    return 128 if slow or not (is_capacity(problem.objective) and config["reciprocal"]) else 1024
