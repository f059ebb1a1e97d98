"""The command `torchbdris coverage`, which maps the rate over an area."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torchbdris.cli import settings, targets
from torchbdris.cli.display import print_table, progress, short, warn
from torchbdris.cli.settings import Job
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer
from torchbdris.io.outputs import locked, write_csv
from torchbdris.io.safety import check_writable
from torchbdris.objectives import Uplink
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import is_capacity, is_constrained
from torchbdris.objectives.systems import served
from torchbdris.raytracing import scenes
from torchbdris.scenarios.fields import array_geometry
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.convergence import notice, unfinished
from torchbdris.solvers.solve import solve_quietly
from torchbdris.studies import coverage
from torchbdris.studies.labels import antennas_in_words
from torchbdris.studies.plotting import finished, save_figure

# What a traced scene takes the place of.
_FADING = ("reference_gain_db", "direct_exponent", "surface_exponent", "rice_factor", "taps")
_CHANNELS_AT_ONCE = 64


def run(job: Job) -> dict[str, float]:
    with locked(table := job.folder / "coverage.csv"):
        for suffix in (".csv", ".png", ".pdf"):
            check_writable(table.with_suffix(suffix), overwrite=False)
        return _map(job, table)


def _map(job: Job, table: Path) -> dict[str, float]:
    config = job.config
    if config["scenario"]["geometry"] != "exact":
        raise ValueError("a map needs the places of the antennas, so scenario.geometry must be exact")
    objective = targets.objective(config)
    # By default each of the user's antennas would be a user. Only a list with an entry for each asks for that.
    inner = objective and innermost(objective)
    if config["scenario"]["users"] is None and all(
        len(getattr(inner, x, None) or ()) < 2 for x in ("weights", "serving")
    ):
        config["scenario"]["users"] = 1
    objective, origin = settings.problem(job, objective)
    scenario = cast(Scenario, origin)
    if isinstance(innermost(objective), Uplink):  # Also if it lists its users, they are at the place that moves.
        scenario = dataclasses.replace(scenario, uplink=True)
    if scenario.users > 1 or scenario.user_positions:
        raise ValueError("a map moves one user over the area, so it takes neither scenario.users nor user_positions")
    if is_constrained(objective):
        raise ValueError(f"a map shows the rate at every place, and cannot serve {objective}, which some may not meet")
    power, noise = settings.transmit_power(job, scenario), settings.noise_power(job, scenario)
    area, layout = coverage.Area.around(scenario, **config["area"]), array_geometry(scenario)
    places = coverage.places(scenario, area)
    if not places:
        raise ValueError("the whole area is within a wavelength of the transmitter or the surface")
    count, channels, walls = _source(job, scenario)
    record, shown = np.zeros(2, int), coverage.surfaces(layout.sectors, targets.architecture(config))

    def rates(channel: Channel, **options: Any) -> torch.Tensor:
        solution = solve_quietly(
            served(channel, objective).to(job.device), power, noise, objective=objective, **options
        )
        record[:] += unfinished(solution), solution.rate.numel()
        return solution.rate

    rows, size = [], max(1, _CHANNELS_AT_ONCE // (count * (scenario.subcarriers or 1)))
    with progress(len(places), "place") as bar:
        for some in (places[first : first + size] for first in range(0, len(places), size)):
            rows += coverage.rows_at(some, channels(some), shown, rates)
            bar.update(len(some))

    source = f"mean of {count} realisations" if walls is None else f"ray-traced in {config['scene']}"
    note = (
        f"{antennas_in_words(scenario)}, M={scenario.elements}, {layout.frequency / 1e9:g} GHz, "
        f"{settings.describe_budget(power, noise)}\nOne user at a height of {scenario.rx_position[2]:g} m, with the "
        f"surface tuned for each place; {source}" + f"\n{objective}" * (not is_capacity(objective))
    )
    reached = list(filter(coverage.is_reached, rows))
    if not reached:
        raise ValueError("no signal reaches the area. Is the transmitter inside a wall, or behind the surface?")
    maps = {name: np.array([row[f"rate_{name}"] for row in reached]) for name, *_ in shown}
    print(f"{note}\nOver the {len(reached)} of {len(rows)} places, {area.step:g} m apart, that any signal reaches:")
    print_table(
        [
            {
                "surface": title,
                "mean rate": each.mean(),
                "median": np.median(each),
                "5% are below": np.quantile(each, 0.05),
            }
            for title, each in zip((each.title for each in shown), maps.values(), strict=True)
        ]
    )
    if record[0]:
        warn(notice(*record))
    write_csv(table, rows)
    figure = finished(coverage.plot(rows, shown, area, scenario, walls), "", note, legend=False)
    save_figure(figure, table.with_suffix(""))
    print(f"Rates are in bit/s/Hz. Saved {short(table)}, .png and .pdf")
    return {f"rate_{name}": float(each.mean()) for name, each in reversed(maps.items())}


def _source(job: Job, scenario: Scenario) -> tuple[int, Callable[[list[coverage.Place]], Channel], np.ndarray | None]:
    """The channels for each place, what makes them, and the walls of a scene."""
    config = job.config
    if config["scene"] is None:
        for key in (key for key in job.given() if key.startswith("trace")):
            raise ValueError(f"{key} applies to ray tracing, but no scene is set")
        count = check_integer(config["realisations"], "realisations")
        return count, partial(coverage.simulated, scenario, count, config["seed"]), None
    idle = [key for key in job.given() if key == "realisations" or key.removeprefix("scenario.") in _FADING]
    for key in idle + [
        f"scenario.{name}" for name in ("coupling", "blocked", "surface_positions") if getattr(scenario, name)
    ]:
        raise ValueError(f"{key} applies to simulated channels, so it cannot go with a scene")
    scene, options = scenes.loaded(str(config["scene"])), config["trace"] | {"seed": config["seed"]}
    return 1, partial(coverage.traced, scenario, scene, options), scenes.walls(scene, scenario.rx_position[2])
