"""The true rate from pilots, by each method, on channels that training never saw.

python experiments/pilots.py [a model from `torchbdris train experiment=pilots`]
"""

import statistics
import sys
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.core.progress import timed
from torchbdris.studies.methods import from_pilots
from torchbdris.studies.table import mean_and_margin

NOISE = tb.Scenario().noise
COUNTS, POWERS = (8, 16, 24, 32, 48), ("0dBm", "20dBm")
# Each batch has its own random patterns, so that no figure hangs on one draw of them.
BATCH, SEED = 64, 12345
CAPACITY = tb.objectives.Capacity()


def true_rates(method: Any, *, count: int, power: str, batches: int, patterns: Any = None, **changes: Any) -> Tensor:
    """`method` is a model, or the name of a classical one. `patterns` is a model that has some."""
    size, objective = changes.pop("group_size", None), changes.pop("objective", CAPACITY)
    last_pattern = changes.pop("last_pattern", False) and method not in ("exact", "best_pattern")
    scenario, count, rates = tb.Scenario(elements=32, **changes), count - last_pattern, []
    for index in range(batches):
        truth = scenario.sample(BATCH, seed=SEED, first=index * BATCH)
        trials = count if patterns is None else patterns.patterns(count, 32, size)
        sounding = tb.sound(truth, trials, power, NOISE, seed=index, group_size=size)
        if method == "exact":
            solution = tb.solve(truth, power, NOISE, objective=objective, group_size=size)
        elif isinstance(method, str):
            rician = {"rice_factor": scenario.rice_factor} if method == "rician" else {}
            groups = tb.architectures.Groups(size)
            solution = from_pilots(sounding, power, NOISE, objective, method=method, architecture=groups, **rician)
        else:
            solution = method(sounding, power, NOISE, objective=objective)
        if last_pattern:
            solution = tb.precode(tb.sound(truth, solution, power, NOISE, index), power, NOISE, objective=objective)
        rates.append(tb.assess(truth, power, NOISE, solution).rate)
    return torch.cat(rates)


def compared(model: Any, count: int, power: str, batches: int, **changes: Any) -> dict[str, Any]:
    rate: Any = partial(true_rates, count=count, power=power, batches=batches, **changes)
    rates = {name: rate(name) for name in ("exact", "best_pattern", "bilinear", "rician")}
    rates["pilots"] = rate(model, patterns=model)
    gain = "{:.2f} ± {:.2f}".format(*mean_and_margin((rates["pilots"] - rates["rician"]).numpy()))
    means = {name: each.mean().item() for name, each in rates.items()}
    return {"case": ", ".join(map(str, changes.items())), "power": power, "T": count, **means, "over rician": gain}


def several_users(model: Any, power: str, last_pattern: bool) -> dict[str, Any]:
    users = {"users": 4, "rx_antennas": 1, "objective": tb.objectives.Downlink()}
    return compared(model, 16, power, 4, last_pattern=last_pattern, **users) | {"case": f"last pattern: {last_pattern}"}


def diagonal_seconds(rice_factor: float | None) -> dict[str, Any]:
    """To hold and estimate 1,000 rows of signs for 256 elements, with one antenna at each end: the median of five."""
    signs = torch.randint(2, (1000, 256), generator=torch.Generator().manual_seed(SEED)) * 2.0 - 1
    truth = tb.Scenario(elements=256, rx_antennas=1, tx_antennas=1).sample(1, seed=SEED)[0]
    received = tb.sound(truth, tb.diagonal(signs), "20dBm", NOISE).received

    def job() -> tb.Channel:
        return tb.estimate(tb.Sounding(received, tb.diagonal(signs), "20dBm", NOISE), rice_factor)

    return {"rice factor": rice_factor, "seconds": statistics.median(timed(job, truth.device)[1] for _ in range(5))}


def sources_of_the_gain(model: Any, power: str) -> dict[str, Any]:
    """At T = 8, over the rician estimator with random patterns."""
    rate, untrained = partial(true_rates, count=8, power=power, batches=16), tb.nn.PilotSolver()
    steps = {
        "rician, learned patterns": rate("rician", patterns=model),
        "untrained, random patterns": rate(untrained),
        "trained, random patterns": rate(model),
        "trained, learned patterns": rate(model, patterns=model),
    }
    rician = rate("rician")
    return {"power": power} | {
        name: "{:.2f} ± {:.2f}".format(*mean_and_margin((each - rician).numpy())) for name, each in steps.items()
    }


def milliseconds(model: Any, count: int, power: str) -> dict[str, Any]:
    """From a sounding to a solution, for one of 256 channels: the median of five runs."""
    truth = tb.Scenario(elements=32).sample(256, seed=SEED)
    random, own = (tb.sound(truth, trials, power, NOISE) for trials in (count, model.patterns(count, 32)))
    jobs = {"exact": partial(tb.solve, truth, power, NOISE)}
    for name in ("best_pattern", "bilinear", "rician"):
        jobs[name] = partial(from_pilots, random, power, NOISE, CAPACITY, method=name)
    jobs["pilots"] = partial(model, own, power, NOISE)
    times = {name: statistics.median(timed(job, truth.device)[1] for _ in range(5)) for name, job in jobs.items()}
    return {"power": power, "T": count} | {name: 1e3 * seconds / len(truth) for name, seconds in times.items()}


@torch.no_grad()
def main(source: str = "pilots") -> None:
    model = tb.load_model(source)
    print_table([compared(model, count, power, 16 if count <= 16 else 4) for power in POWERS for count in COUNTS])
    print_table([sources_of_the_gain(model, power) for power in POWERS])
    rows = [compared(model, count, power, 4, rice_factor=0) for power in POWERS for count in (8, 32)]
    for changes in ({"group_size": 4}, {"group_size": 1}, {"coupling": 0.8}):
        rows.append(compared(model, 16, "20dBm", 2, **changes))
    print_table(rows)
    print_table([several_users(model, power, last) for power in POWERS for last in (False, True)])
    print_table([diagonal_seconds(rice_factor) for rice_factor in (None, 3)])
    print_table([milliseconds(model, count, power) for power in POWERS for count in (8, 16, 48)])


if __name__ == "__main__":
    main(*sys.argv[1:])
