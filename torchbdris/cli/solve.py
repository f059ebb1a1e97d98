"""The command `torchbdris solve`, which solves simulated channels or those in a file, and prints their mean rates.

It solves a chunk at a time, so that memory stays bounded and an interrupted run keeps its work.
"""

import dataclasses
import math
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.architectures import Architecture, Groups
from torchbdris.cli.circuits import CircuitWriter
from torchbdris.cli.display import number, print_table, progress, short, warn
from torchbdris.cli.job import Job, instantiated
from torchbdris.cli.outputs import Chunks, identity_of
from torchbdris.core.devices import gpu_room
from torchbdris.core.loop import extended
from torchbdris.data.channel import Channel, flatten
from torchbdris.data.checks import check_choice, check_flag, check_integer
from torchbdris.data.memory import COMPLEX_BYTES, memory_limit, require_memory
from torchbdris.data.solution import Solution, tensors_of
from torchbdris.data.units import dbm, in_gigahertz
from torchbdris.hardware.circuit import Circuit
from torchbdris.io.outputs import Identity, locked
from torchbdris.io.safety import check_writable
from torchbdris.io.solutions import SUFFIXES, check_fits, has_room_for_theta, is_compact, save_solution
from torchbdris.nn.checkpoint import model_file
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import is_capacity
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.assess import notice, unfinished
from torchbdris.solvers.functions import takes_batch
from torchbdris.studies.curves import Curve
from torchbdris.studies.labels import budget_in_words, counted, surface_in_words, with_unit
from torchbdris.studies.methods import BOUND, Trial, architecture_of, is_reciprocal, keywords_of
from torchbdris.studies.origins import Origin, warnings_of_snr
from torchbdris.studies.table import NON_RECIPROCAL, mean_and_margin

_DTYPES = {"auto": None, "complex64": torch.complex64, "complex128": torch.complex128}
# Keeps a chunk's channels near 64 MB, whatever M is.
_CHUNK_ENTRIES = 2**22
# A GPU gets so many times as many channels, if they take no more than a share of its room and of the host's limit.
_GPU_FACTOR, _GPU_SHARE = 32, 8
# The keys that change no result.
_FREE = ("output", "overwrite", "memory_limit", "device")


class Direct(NamedTuple):
    """What each channel gives without a surface."""

    rate: Tensor
    feasible: Tensor
    transmit_power: Tensor


def run(job: Job) -> dict[str, float]:
    if (output := _output(job)) is None:
        return _solve(job, None)
    with locked(output):
        return _solve(job, output)


def _solve(job: Job, output: Path | None) -> dict[str, float]:
    config, kept = job.config, Chunks(output) if output else None
    replace = check_flag(config["overwrite"], "overwrite") or bool(kept and kept.were_being_saved)
    if output:
        check_writable(output, replace)
    objective, origin = job.problem(job.objective(), config["allocation"])
    trial, dtype = _trial(job, objective, origin), _DTYPES[check_choice(config["dtype"], "dtype", _DTYPES)]
    # The last batch axis of the result then holds subcarriers or samples, each with a surface and a rate of its own.
    separate = bool(origin.subcarriers or (isinstance(origin, Scenario) and origin.samples)) and not objective.shared
    if isinstance(origin, Channel):
        warn(*warnings_of_snr(origin, trial.power, trial.noise))
        batch, origin = origin.batch_shape[: -1 if objective.shared else None], flatten(origin, objective.shared)
    else:
        batch = torch.Size([check_integer(config["realisations"], "realisations")])

    def drawn(size: int, first: int) -> Channel:
        if isinstance(origin, Scenario):
            return origin.sample(min(size, count - first), seed=config["seed"], first=first)
        return origin[first : first + size]

    def chunks(size: int) -> Iterator[tuple[int, Channel]]:
        """Channels are drawn on the CPU, so a seed gives the same on every device. The next are drawn meanwhile."""
        with ThreadPoolExecutor(1) as pool:
            channel = drawn(size, 0)
            for first in range(0, count, size):
                coming = pool.submit(drawn, size, first + size) if first + size < count else None
                yield first, channel.to(job.device, dtype)
                channel = coming.result() if coming else channel

    count = math.prod(batch)
    one = drawn(1, 0).to(job.device, dtype)
    samples, size = one.batch_shape.numel(), _chunk_size(config, trial, one)
    require_memory(count * samples * 2 * one.tx_antennas**2 * COMPLEX_BYTES, f"the covariances of {count} channels")
    trial.check(one)
    if check_flag(config["bound"], "bound"):
        _bound(trial, trial.architecture).check(one)
    if kept and (count > size or kept.exist):
        kept.claim(_identity(config, origin, objective), config["overwrite"])
        size = kept.size or size  # Another device, or another share of its memory, would choose another.
    else:
        kept = None
    surfaces = 1 if objective.shared else samples  # For each channel.
    circuits = None
    if config.get("circuit"):
        circuits = CircuitWriter(config["circuit"], output, replace, count * surfaces, one.elements)
        if objective.shared:
            circuits.fit_width(objective.extended(channel) for _, channel in chunks(size))

    collector, direct = Collector(count, output), list[Direct]()
    resumed, cut_short, reciprocal, start = 0, 0, True, time.perf_counter()
    try:
        with progress(count, "channel") as bar:
            for first, channel in chunks(size):
                stored = kept.load(first, len(channel)) if kept else None
                part = _solve_chunk(trial, channel, first * surfaces, config["bound"]) if stored is None else stored
                collector.add(part)
                if stored is not None:
                    resumed += len(part)
                elif kept:
                    kept.save(first, part)
                if circuits:
                    circuits.add(part, channel, objective)
                direct.append(_without_surface(trial, channel))
                cut_short += unfinished(part)
                reciprocal = reciprocal and (trial.function is None or is_reciprocal(part))
                bar.update(len(part))
    except KeyboardInterrupt:
        if kept and output and kept.exist:
            advice = f"To go on, repeat the command with output={short(output)}"
            print(f"Finished chunks are in {short(kept.folder)}. {advice}", file=sys.stderr)
        raise
    seconds = time.perf_counter() - start

    solution = collector.result(batch, _stored_config(config, trial, part))
    circuit = circuits.finish() if circuits else None
    sizes = counted(count, "channel") + (f" of {samples} subcarriers or samples" if samples > 1 else "")
    surface = surface_in_words(one, _architecture(trial, part, one), trial.method)
    budget = budget_in_words(trial.power, trial.noise, objective)
    print(f"{sizes}, {one.rx_antennas}x{one.tx_antennas}, {surface}; {budget}")
    name = job.choices["solver"] if reciprocal else f"{job.choices['solver']} ({NON_RECIPROCAL})"
    without = Direct(*map(torch.cat, zip(*direct, strict=True)))
    metrics = _report(name, solution, without, circuit, seconds, objective, separate=separate)
    if cut_short:
        warn(notice(cut_short, solution.rate.numel()))
    if resumed:
        print(f"{resumed} channels came from an interrupted run.")
    if output:
        check_writable(output, replace)
        if kept:
            kept.begin_saving()
        save_solution(solution, output, overwrite=replace)
        factored = is_compact(solution) and not has_room_for_theta(solution)
        print(f"Saved {short(output)}" + (", with the surface in factored form only" if factored else ""))
    if circuits and circuit:
        circuits.save(circuit)
    if kept:
        kept.remove()
    return metrics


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


def _trial(job: Job, objective: Objective, origin: Origin) -> Trial:
    config, solver = job.config, dict(job.config["solver"])
    if isinstance(solver.get("method"), dict):
        solver["method"] = instantiated(solver["method"], "solver.method")
    method, options = Curve.of(solver, job.device, job.classes())
    architecture = architecture_of(method, job.architecture(), config["group_size"], config["reciprocal"])
    power, noise = job.budget(origin)
    return Trial(
        method=method, options=options, power=power, noise=noise, objective=objective, architecture=architecture
    )


def _chunk_size(config: dict[str, Any], trial: Trial, one: Channel) -> int:
    """By default a chunk finishes within seconds, so that progress shows and an interruption loses little."""
    grouped = bool(config["group_size"] or config.get("architecture")) or len(one.surfaces) > 1
    coupled = one.coupling is not None or bool(one.between)
    if config.get("circuit") or (coupled and (grouped or trial.objective.shared)):
        size = 16
    elif (
        grouped or trial.method in ("mm", "elementwise") or not (is_capacity(trial.objective) and config["reciprocal"])
    ):
        size = 128
    else:
        size = 1024
    room = _CHUNK_ENTRIES
    # Circuits are partly tuned on the CPU, and a plain function takes its time for each channel.
    together = not config.get("circuit") and (trial.function is None or takes_batch(trial.function))
    if together and one.device.type == "cuda":
        size, room = _GPU_FACTOR * size, min(gpu_room(one.device), memory_limit()) // (_GPU_SHARE * COMPLEX_BYTES)
    if config["chunk_size"] is not None:
        size = check_integer(config["chunk_size"], "chunk_size")
    entries = one.batch_shape.numel() * one.elements * (one.rx_antennas + one.tx_antennas)
    return min(size, max(1, room // entries))


def _identity(config: dict[str, Any], origin: Origin, objective: Objective) -> Identity:
    model = config["solver"].get("model") and model_file(str(config["solver"]["model"]))
    # Circuits are made anew from the chunks, so all that counts is that they set the chunks' size.
    return identity_of(config | {"circuit": bool(config.get("circuit"))}, _FREE, origin, objective, model)


def _solve_chunk(trial: Trial, channel: Channel, first: int, bound: bool) -> Solution:
    """`first` surfaces come before this chunk, and a random surface depends on its place among them all."""
    if trial.function is None and "first" in keywords_of(trial.method):
        trial = dataclasses.replace(trial, options={**trial.options, "first": trial.options.get("first", 0) + first})
    solution, _ = trial.run(channel)
    if bound:
        solution.bound = _bound(trial, _architecture(trial, solution, channel)).bound(channel)
    return solution


def _bound(trial: Trial, architecture: Architecture | None) -> Trial:
    return dataclasses.replace(trial, method=BOUND, options={}, architecture=architecture)


def _architecture(trial: Trial, solution: Solution, channel: Channel) -> Architecture:
    """Where the command leaves the architecture open, a model may have chosen its own groups."""
    size = solution.group_size
    return trial.architecture or Groups(size if all(count % size == 0 for count in channel.surfaces) else None)


def _without_surface(trial: Trial, channel: Channel) -> Direct:
    direct = Channel(channel.H, channel.F, channel.G)
    solution, _ = dataclasses.replace(trial, method="none", options={}, architecture=None).run(direct)
    return Direct(*(x.flatten().cpu() for x in (solution.rate.double(), solution.feasible, solution.transmit_power)))


def _stored_config(config: dict[str, Any], trial: Trial, part: Solution) -> dict[str, Any]:
    """Return the command's keys, with what one chunk says of the problem in place of the nodes that describe it."""
    solved = {key: x for key, x in part.config.items() if key in ("objective", "rx_antennas", "allocation")}
    solved |= {"architecture": part.config.get("architecture"), "architecture_config": config.get("architecture")}
    solved |= {"objective_config": config["objective"], "power": trial.power, "noise": trial.noise}
    return config | solved | {"solved_with": part.config}


class Collector:
    """Gathers chunks on the CPU. The surfaces are dropped if there is no `output`.

    Each field goes straight into one array: keeping the chunks themselves would fragment the heap.
    """

    def __init__(self, count: int, output: Path | None) -> None:
        self._count, self._output, self._filled = count, output, 0
        self._fields: dict[str, Tensor] = {}

    def add(self, part: Solution) -> None:
        fields = tensors_of(part) | ({} if part.factor is None else {"_factor": part.factor})
        surface = "_blocks" if part.factor is None else "_factor"
        if not self._output:
            del fields[surface]
        if not self._fields:
            if self._output:
                size = self._count * fields[surface][0].nbytes
                require_memory(size, f"the surfaces of {self._count} channels, which save=false does without,")
                check_fits(self._output, size)
            self._fields = {name: x.new_empty(self._count, *x.shape[1:], device="cpu") for name, x in fields.items()}
        length = max(part.history.shape[-1], self._fields["history"].shape[-1])
        for holder in (fields, self._fields):
            holder["history"] = extended(holder["history"], length)
        for name, whole in self._fields.items():
            whole[self._filled : self._filled + len(part.rate)] = fields[name]
        self._filled += len(part.rate)
        self._plain: dict[str, Any] = {name: getattr(part, name) for name in ("impedance", "estimated", "users")}

    def result(self, batch: Sequence[int], config: dict[str, Any]) -> Solution:
        fields: dict[str, Any] = {name: x.view((*batch, *x.shape[1:])) for name, x in self._fields.items()}
        return Solution(**fields, **self._plain, config=config)


def _mean_and_margin(values: Tensor, met: Tensor, subcarriers: int) -> tuple[float, float]:
    """Return the mean of the `values` that are `met`, and its margin over the realisations.

    A realisation's sample is its share of the mean, so one that has fewer such subcarriers counts for less.
    """
    values, met = (x.cpu().reshape(-1, subcarriers) for x in (values.double(), met))
    mean = values[met].mean()
    shares = (values - mean).where(met, 0).sum(1)[met.any(1)]
    return mean.item(), mean_and_margin(shares * len(shares) / met.sum())[1]


def _report(
    name: str,
    solution: Solution,
    direct: Direct,
    circuit: Circuit | None,
    seconds: float,
    objective: Objective,
    *,
    separate: bool,
) -> dict[str, float]:
    """Print the table, and return the metrics. The first is the one that a sweep maximises."""
    constrained = objective.constrained
    statistics = partial(_mean_and_margin, subcarriers=solution.batch_shape[-1] if separate else 1)

    def row(label: str, values: Tensor, met: Tensor, watts: Tensor | None = None, count: bool = True) -> dict[str, Any]:
        mean, margin = statistics(values, met)
        interval = "" if math.isnan(margin) else f"{number(mean - margin)} to {number(mean + margin)}"
        cells = {"": label, "mean rate (bit/s/Hz)": mean, "95% interval": interval}
        if constrained and watts is not None:
            cells["mean power (W)"] = statistics(watts, met)[0]
        if constrained and count:
            cells["infeasible"] = f"{int((~met).sum())}/{met.numel()}"
        return cells

    rates, met = solution.rate.flatten(), solution.feasible.flatten()
    is_rate = solution.value.allclose(solution.rate, equal_nan=True) and bool(met.any())
    value, watts = (statistics(x, met)[0] for x in (solution.value, solution.transmit_power))
    streams = solution.streams[solution.feasible].double().mean().item()
    rate, margin = statistics(rates, met)
    metrics = {} if is_rate else {"value": value}
    metrics |= {"rate": rate, "margin95": margin, "streams": streams}
    metrics |= {"converged": solution.converged.double().mean().item(), "seconds": seconds}
    if constrained:
        metrics |= {"infeasible": int((~met).sum()), "transmit_power": watts}

    rows = [row(name, rates, met, solution.transmit_power)]
    rows[0] |= {"streams": f"{streams:.2f}" if met.any() else "", "time": f"{seconds:.2f} s"}
    if "model" not in solution.config["solved_with"]:
        rows[0]["converged"] = f"{int(solution.converged.sum())}/{len(rates)}"
    if len(users := solution.user_rates.unbind(-1)) > 1:
        rows += [row(f"  user {n}", own, met, count=False) for n, own in enumerate(users, 1)]
    rows += [row("no surface", *direct), row("gain", rates - direct.rate, met & direct.feasible)]
    if solution.bound is not None:
        gaps = solution.bound - solution.rate
        rows += [row("upper bound", solution.bound, met), row("gap to the bound", gaps, met)]
        metrics["gap_to_bound"] = gaps.mean().item()
    if circuit is not None:
        built = circuit.feasible
        rows.append(row("circuit", circuit.rate, built, circuit.transmit_power))
        rows.append(row("lost in the circuit", rates - circuit.rate, met & built))
        metrics |= {"circuit_rate": circuit.rate[built].mean().item(), "parts": circuit.siemens.shape[-1]}
    print_table(rows)
    if constrained:
        print("Each row leaves out the channels that it counts as infeasible. The result marks them in `feasible`.")
    if constrained and met.any():
        print(f"The mean transmit power is {watts:.4g} W ({dbm(watts):.2f} dBm).")
    if not is_rate and met.any():
        interval = "" if math.isnan(spread := statistics(solution.value, met)[1]) else f" ± {number(spread)}"
        meaning = f", which is the {with_unit(*objective.quantity)}" if objective.quantity else ""
        print(f"The objective's mean value is {number(value)}{interval}{meaning}.")
    if objective.one_precoder:
        print("A robust design fits its own samples, so fresh ones give less. tb.assess judges it on those.")
    if circuit is not None:
        print(_circuit_in_words(circuit, "bit/s/Hz" if is_rate else "in the value"))
    return metrics


def _circuit_in_words(circuit: Circuit, unit: str) -> str:
    parts = f"parts, and the largest is {circuit.largest.max():.3g} S"
    if circuit.part is not None:
        parts = f"varactors of {circuit.part.resistance:g} ohms, tuned for {in_gigahertz(circuit.frequency)}"
    return (
        f"The {circuit._shape} has {circuit.siemens.shape[-1]} {parts}. Errors of 1% in "
        f"them cost {number(circuit.fragility.mean().item())} {unit}."
    )
