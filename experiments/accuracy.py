"""The accuracy of the classical methods: on the reference channels, and against many starts on simulated ones."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from workloads import HARD, hard_reference, solve_hard, sum_rate

import torchbdris as tb
from torchbdris.cli.display import print_table

# Each column: the reference rate, and the options that are compared with it.
COMPARISONS: dict[str, tuple[str, dict[str, Any]]] = {
    "fast": ("rate_best", {}),
    "mm": ("rate_authors_2024", {"method": "mm"}),
    "phase_sweep": ("rate_authors_2026", {"method": "phase_sweep"}),
    "elementwise": ("rate_authors_diagonal", {"method": "elementwise"}),
    "groups": ("rate_best_group", {}),
    "groups, 16 starts": ("rate_best_group", {"starts": 16}),
    "diagonal": ("rate_best_diagonal", {"group_size": 1}),
    "non-reciprocal": ("rate_best_nonreciprocal", {"reciprocal": False}),
    "diagonal, 16 starts": ("rate_best_diagonal", {"group_size": 1, "starts": 16}),
}
# The group size and the width of each reference rate of a real surface.
SURFACES: dict[str, tuple[int | None, int | None]] = {
    "rate_best": (None, None),
    "rate_best_group": (4, None),
    "rate_best_diagonal": (1, None),
    "rate_diagonal": (1, None),
    "rate_band3": (None, 3),
    "rate_full": (None, 15),
}
SIMULATED: list[tuple[dict[str, Any], str]] = [
    ({}, "20dBm"),
    ({}, "-10dBm"),
    ({"elements": 64}, "-20dBm"),
    ({"elements": 6}, "0dBm"),
    ({"elements": 16, "rx_antennas": 2, "tx_antennas": 2}, "-10dBm"),
    ({"elements": 64, "blocked": True}, "0dBm"),
    ({"elements": 64, "rx_antennas": 8, "tx_antennas": 8}, "0dBm"),
]


def against_reference(path: Path) -> dict[str, Any]:
    """Our mean rate less the reference's."""
    data, row = np.load(path), dict[str, Any](file=path.stem)
    channel = tb.Channel(data["H"], data["F"], data["G"])
    for name, (key, options) in COMPARISONS.items():
        size: dict[str, Any] = {"group_size": int(data["group_size"])} if key == "rate_best_group" else {}
        excess = tb.solve(channel, data["power"], data["noise"], **options, **size).rate.numpy() - data[key]
        row |= {name: float(excess.mean())} | ({"fast, worst": float(excess.min())} if name == "fast" else {})
    return row


def objectives(path: Path) -> dict[str, Any]:
    """Our mean rate less the best known."""
    data, kinds = np.load(path), tb.objectives
    channel, users = tb.Channel(data["H"], data["F"], data["G"]), data.get("users")
    reverse = tb.Channel(channel.H.mT, channel.G.conj(), channel.F.conj())
    linear = kinds.Wideband(kinds.Downlink()) if len(channel.batch_shape) > 1 else kinds.Downlink(users)
    cases = {
        "rate_linear": (channel, linear, None),
        "rate_linear_diagonal": (channel, linear, 1),
        "rate_dpc": (channel, kinds.Downlink(users, "dpc"), None),
        "rate_linear_group": (channel, linear, 4),
        "rate_uplink": (reverse, kinds.Uplink(users), None),
        "rate_wideband": (channel, kinds.Wideband(), None),
        "rate_wideband_diagonal": (channel, kinds.Wideband(), 1),
        "rate_average": (channel, kinds.Average(), None),
        "rate_maxmin": (channel, kinds.Downlink(utility="maxmin"), None),
        "rate_maxmin_diagonal": (channel, kinds.Downlink(utility="maxmin"), 1),
        "value_proportional": (channel, kinds.Downlink(utility="proportional"), None),
        "rate_per_antenna": (channel, kinds.Downlink(per_antenna=True), None),
    }
    row: dict[str, Any] = {"file": path.stem}
    for key, (links, objective, size) in cases.items():
        if key in data:
            value = tb.solve(links, data["power"], data["noise"], objective=objective, group_size=size).value
            row[key] = float((value.numpy() - data[key]).mean())
    return row


def custom_against_downlink(elements: int, group_size: int | None) -> dict[str, Any]:
    """The mean sum rate of four users as a `Custom`, less that of `Downlink`, on 64 channels."""
    scenario = tb.Scenario(elements=elements, users=4, rx_antennas=1)
    channel, row = scenario.sample(64, seed=7), dict[str, Any](elements=elements, group_size=group_size)
    for power in ("-10dBm", "0dBm", "10dBm", "20dBm", "30dBm"):
        own, ours = (
            tb.solve(channel, power, scenario.noise, objective=objective, group_size=group_size).value
            for objective in (tb.objectives.Custom(sum_rate), tb.objectives.Downlink())
        )
        row[power] = (own - ours).mean().item()
    return row


def hardware(path: Path) -> dict[str, Any]:
    data = np.load(path)
    channel = tb.Channel(data["H"], data["F"], data["G"])
    problem = (channel, data["power"], data["noise"])
    solution, bound = tb.solve(*problem), tb.upper_bound(*problem).numpy()
    circuits = [tb.realise(solution, channel, topology) for topology in ("band", "stem")]
    tuned = tb.realise(solution, channel, width=3, levels=np.tan(np.linspace(-1, 1, 16) * np.arctan(5)) / 50)
    return {
        "file": path.stem,
        "bound - reference": float((bound - data["rate_upper_bound"]).mean()),
        "bound - ours": float((bound - solution.rate.numpy()).mean()),
        "bound - non-reciprocal": float((bound - data["rate_best_nonreciprocal"]).mean()),
        "diagonal bound - best": float((tb.upper_bound(*problem, 1).numpy() - data["rate_best_diagonal"]).mean()),
        "worst exact loss": max((solution.rate - each.rate).max().item() for each in circuits),
        "largest (S)": circuits[0].largest.median().item(),
        "fragility": circuits[0].fragility.mean().item(),
        "ideal": solution.rate.mean().item(),
        "16 levels": tuned.rate.mean().item(),
        "its fragility": tuned.fragility.mean().item(),
        "plain sweeps": float(data["rate_band3_levels"].mean()) if "rate_band3_levels" in data else None,
    }


def real_surfaces(folder: Path) -> Iterator[dict[str, Any]]:
    """Our mean rate less the best known, with a coupling or with varactors."""
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        channel = tb.Channel(data["H"], data["F"], data["G"], data.get("S"), frequencies=data.get("frequencies"))
        objective = tb.objectives.Wideband() if "frequencies" in data else None
        for key, (size, width) in SURFACES.items():
            if key in data:
                solution = tb.solve(channel, data["power"], data["noise"], objective=objective, group_size=size)
                ours = solution if "S" in data else tb.realise(solution, channel, width=width, part=tb.Varactor(2.5))
                yield {"file": path.stem, "key": key, "excess": float((ours.rate.numpy() - data[key]).mean())}
    sweep = tb.load_channel(folder / "dipoles.s16p", transmit=[1, 2], receive=[3, 4], verbose=False)
    for key, channel, size, best in (
        ("fully connected", sweep[1:2], None, 10.6756),
        ("diagonal", sweep[1:2], 1, 10.5249),
        ("diagonal, all frequencies", sweep, 1, 10.1104),
    ):
        rate = tb.solve(channel, 1, 1e-6, objective=tb.objectives.Wideband(), group_size=size).rate.item()
        yield {"file": "dipoles", "key": key, "excess": rate - best}


def architectures(folder: Path) -> Iterator[dict[str, Any]]:
    """Our mean rate less the best known, for each rate of another architecture."""
    kinds = tb.architectures
    phases = {"rate_1bit": (1, None), "rate_2bit": (2, None), "rate_amplitude": (None, True)}
    phases |= {"rate_amplitude_2bit": (2, True)}
    sizes = {"rate_diagonal": 1, "rate_group": 4, "rate_full": None}
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        if "transmitters" in data:
            continue
        several: dict[str, Any] = (
            {"surfaces": [12, 12], "between": {(1, 0): data["between"]}} if "between" in data else {}
        )
        channel = tb.Channel(data["H"], data["F"], data["G"], **several)
        objective = tb.objectives.Downlink() if channel.rx_antennas > 1 and "x1_" in path.stem else None
        budget = [float(data[key]) for key in ("surface_power", "surface_noise") if key in data]
        cases: dict[str, tb.architectures.Architecture] = {key: kinds.Phases(*each) for key, each in phases.items()}
        cases |= {
            key: kinds.Active(budget[0], budget[1], size) if budget else kinds.Groups(size)
            for key, size in sizes.items()
        }
        cases["rate_continuous"] = kinds.Custom(lambda x: tb.diagonal((1j * x).exp()), channel.elements)
        for key in (key for key in cases if key in data):
            ours = tb.solve(channel, data["power"], data["noise"], objective=objective, architecture=cases[key])
            yield {"file": path.stem, "key": key, "excess": float((ours.rate.numpy() - data[key]).mean())}


def systems(folder: Path) -> Iterator[dict[str, Any]]:
    """Our mean value less the best known, for cells, least power in dB, constraints and rate splitting."""
    kinds, downlink = tb.objectives, tb.objectives.Downlink
    surfaces: dict[str, dict[str, Any]] = {"none": {"method": "none"}, "diagonal": {"group_size": 1}, "full": {}}
    surfaces |= {"group": {"group_size": 4}, "1bit": {"architecture": tb.architectures.Phases(1)}}
    surfaces["linear"] = surfaces["diagonal"]
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        cells = {name: data[name] for name in ("users", "transmitters", "serving") if "transmitters" in data}
        for key in data:
            kind, _, surface = key.rpartition("_")
            objective: tb.objectives.Objective
            if kind == "rate" and cells:
                objective = downlink(**cells)
            elif kind == "power":
                objective = kinds.MinimumPower(sinr=data["sinr"])
            elif kind == "rate_probe":
                objective = kinds.Constrained(downlink(), min_received={3: data["min_received"]})
            elif kind == "rate_floor":
                objective = kinds.Constrained(downlink(), min_rate=data["min_rate"])
            elif kind == "rate_maxmin":
                objective = downlink(precoding="linear" if surface == "linear" else "rsma", utility="maxmin")
            else:
                continue
            power, best = (1.0, -10 * np.log10(data[key])) if kind == "power" else (data["power"], data[key])
            channel = tb.Channel(data["H"], data["F"], data["G"])
            ours = tb.solve(channel, power, data["noise"], objective=objective, **surfaces[surface])
            excess, missed = float((ours.value.numpy() - best).mean()), int((~ours.feasible).sum())
            yield {"file": path.stem, "key": key, "excess": excess, "infeasible": missed}


def hard(name: str) -> dict[str, Any]:
    """The mean gap to the best known with the default seed, and its range over four others."""
    data = hard_reference(name)
    channel = tb.Channel(data["H"], data["F"], data["G"])
    gap, *others = (
        float((data["rate_best"] - solve_hard(channel, data, seed=n).rate.numpy()).mean()) for n in range(5)
    )
    return {"file": name, "gap": gap, "lowest": min(others), "highest": max(others)}


def coupled_diagonal(elements: int) -> dict[str, Any]:
    """The mean gap to 256 starts, on 8 simulated channels."""
    scenario = tb.Scenario(elements=elements, coupling=0.95)
    problem = (scenario.sample(8, seed=7), "-10dBm", scenario.noise)
    gaps = tb.solve(*problem, group_size=1, starts=256, seed=1).rate - tb.solve(*problem, group_size=1).rate
    return {"M": elements, "gap": gaps.mean().item()}


def other_routes(elements: int) -> dict[str, Any]:
    """On 8 simulated channels, the mean shortfall of each way to a surface from another way to the same one."""
    scenario, kinds = tb.Scenario(elements=elements), tb.architectures
    problem = (scenario.sample(8, seed=7), "0dBm", scenario.noise)

    def rate(architecture: tb.architectures.Architecture, **options: Any) -> float:
        return tb.solve(*problem, architecture=architecture, **options).rate.mean().item()

    unequal, diagonal, ideal = kinds.Groups([elements - 5, 4, 1]), rate(kinds.Groups(1)), tb.solve(*problem)
    row = {"M": elements, "unequal groups": rate(unequal, starts=64, seed=1) - rate(unequal)}
    row["phases"] = diagonal - rate(kinds.Custom(lambda x: tb.diagonal((1j * x).exp()), elements))
    row["susceptances"] = diagonal - rate(kinds.Custom(lambda b: tb.diagonal((1 - 1j * b) / (1 + 1j * b)), elements))
    for name, part in (("ideal band", None), ("band of varactors", tb.Varactor())):
        circuit = tb.realise(ideal, problem[0], width=3, part=part)
        row[name] = circuit.rate.mean().item() - rate(tb.ImpedanceNetwork(3, part=part))
    return row


def robust(group_size: int | None) -> dict[str, Any]:
    """The mean sum rate of a design for 256 samples of each of 4 channels, on those and on 2,000 fresh ones."""
    scenario = tb.Scenario(users=4, rx_antennas=1)
    estimate, budget = scenario.sample(4, seed=7), ("10dBm", scenario.noise)
    own, fresh = (tb.noisy_estimate(estimate, 0.05, samples=count, seed=count) for count in (256, 2000))
    design = tb.solve(own, *budget, objective=tb.objectives.Robust(), group_size=group_size)
    trusting = tb.solve(estimate, *budget, group_size=group_size)
    row = {"group_size": group_size, "own": design.value.mean().item()}
    for name, each in (("fresh", design), ("trusting", trusting)):
        scored = tb.assess(fresh, *budget, each.theta[:, None], precoder=each.precoder[:, None])
        row[name] = scored.rate.mean().item()
    return row


def against_many_starts(options: dict[str, Any], power: str) -> dict[str, Any]:
    scenario = tb.Scenario(**options)
    problem = (scenario.sample(2000, seed=7), power, scenario.noise)
    gaps = tb.solve(*problem, starts=16, seed=1, tolerance=1e-8).rate - tb.solve(*problem).rate
    counts = {"mean gap": gaps.mean().item(), "largest": gaps.max().item(), "over 0.01": int((gaps > 0.01).sum())}
    return {"scenario": str(options), "power": power, **counts}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*fragile")
    warnings.filterwarnings("ignore", ".*ran out of iterations")  # As `mm` does, at its published limit.
    folder = Path(__file__).parents[1] / "tests/reference"
    for measure, pattern in ((against_reference, "*.npz"), (objectives, "objectives/*.npz"), (hardware, "*.npz")):
        print_table([measure(path) for path in sorted(folder.glob(pattern))])
    print_table(list(real_surfaces(folder / "physical")))
    print_table(list(architectures(folder / "systems")))
    print_table(list(systems(folder / "systems")))
    print_table([hard(name) for name in HARD])
    print_table([coupled_diagonal(elements) for elements in (16, 32, 64)])
    print_table([other_routes(elements) for elements in (16, 64)])
    print_table([custom_against_downlink(*case) for case in ((16, None), (64, None), (100, None), (64, 4), (32, 1))])
    print_table([robust(size) for size in (1, None)])
    print_table([against_many_starts(*case) for case in SIMULATED])
