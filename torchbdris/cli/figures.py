"""The command `torchbdris figures`, which runs `tb.compare` with arguments from files and keeps its points on disk."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchbdris.cli import comparisons, settings, targets
from torchbdris.cli.display import short, warn
from torchbdris.cli.figure_files import Points, claim, clear
from torchbdris.cli.identity import Recipes
from torchbdris.cli.settings import Job
from torchbdris.cli.trained import trained_on
from torchbdris.data.checks import check_choice, check_flag, check_integer
from torchbdris.io.channels import FileChannels
from torchbdris.io.outputs import Output, locked
from torchbdris.io.tables import write_csv
from torchbdris.objectives.choice import with_sharing
from torchbdris.scenarios.scenario import Scenario
from torchbdris.scenarios.splits import split
from torchbdris.studies import caveats, plotting
from torchbdris.studies.circuits import Circuits
from torchbdris.studies.convergence import Convergence
from torchbdris.studies.drawing import footnote
from torchbdris.studies.figures import Base, Curves
from torchbdris.studies.points import Point
from torchbdris.studies.settings import named_curves

Study = Curves | Convergence | Circuits

_QUICK_REALISATIONS = 10
_OF_A_FILE = ["power", "groups"]
_SLIP = "30 dB below the paper's text"


def run(job: Job) -> dict[str, float]:
    config, path = job.config, job.config["input"]["path"]
    style, overwrite = check_choice(config["style"], "style", plotting.STYLES), config["overwrite"]
    base, recipes = _base(job)
    column, origin = ("scenario", job.choices["scenario"]) if path is None else ("input", Path(str(path)).name)
    default = Path("outputs", "figures", Path(origin).stem + "-quick" * base.quick)
    folder = job.folder if job.in_sweep else Path(str(config["output"] or default)).expanduser()
    figures, points = dict(_figures(job, base, recipes)), Points(folder, recipes)
    identities = {name: recipes.identity(study.comparison.each(), True) for name, (study, _) in figures.items()}
    for study, _ in figures.values():
        study.comparison.check(points, points.key)

    with ExitStack() as locks:
        outputs = {name: Output(points.folder / f"{name}.figure") for name in figures}
        for name, output in outputs.items():
            locks.enter_context(locked(folder / name))
            claim(folder / name, output, identities[name], check_flag(overwrite, "overwrite"))
        keys = {points.key(point) for study, _ in figures.values() for point in study.comparison.each()}
        counts = " or ".join(map(str, sorted({study.comparison.realisations for study, _ in figures.values()})))
        size, finished = f" of {counts} realisations" * (path is None), sum(key in points for key in keys)
        print(f"{len(keys)} points{size}, {column}={origin}; {finished} already finished", flush=True)
        source = origin if path else f"{origin} preset" + f" ({_SLIP})" * (origin == "published")
        for name, (study, title) in figures.items():
            table = study.comparison.run(True, points, points.key)
            table = dataclasses.replace(table, settings=f"{table.settings}\n{source}")
            rows = [row | {column: origin, "realisations": table.realisations} for row in study.rows(table)]
            figure = study.plot(table, style, title + " (quick preview)" * base.quick)
            clear(folder / name, outputs[name], identities[name], overwrite)
            write_csv(folder / f"{name}.csv", rows)
            plotting.save_figure(figure, folder / name)
            print(f"Saved {short(folder / name)}.png, .pdf and .csv")
            warn(*table.remarks(f"the figure {name}"))
            if style == "ieee":
                means = isinstance(study, Curves) and "margin95" in rows[0]
                print(f"  For its caption: {'; '.join(footnote(table, means, means).splitlines())}")
    return {}


def _base(job: Job) -> tuple[Base, Recipes]:
    config, objective = job.config, targets.objective(job.config)
    source, quick = settings.source(job, objective), check_flag(config["quick"], "quick")
    count = check_integer(config["realisations"], "realisations")
    held_out = check_choice(config["split"], "split", ("all", "test")) == "test"
    if isinstance(source, FileChannels) and held_out:
        shared = with_sharing(objective, config["sharing"]).shared
        if source.has_subcarriers and not shared:
            warn(
                "this test set takes subcarriers one by one, and they are not independent, so the bands are too narrow"
            )
        source = source._replace(channel=split(source.channel, shared)["test"], has_subcarriers=shared)
    recipes = Recipes(source, config)
    recipes.add(objective, settings.without_idle_keys(config)["objective"])
    shared_keys: dict[str, Any] = {key: config[key] for key in ("power", "noise", "sharing") if config[key] is not None}
    count = min(count, _QUICK_REALISATIONS) if quick else count
    base = Base(source, shared_keys | {"objective": objective}, count, config["seed"], job.device, quick)
    return base._replace(realisations=None) if isinstance(source, FileChannels) and not quick else base, recipes


def _figures(job: Job, base: Base, recipes: Recipes) -> Iterator[tuple[str, tuple[Study, str]]]:
    """Return each one's name, with the figure and its title."""
    names, recorded = job.config["figure"], isinstance(base.source, FileChannels)
    names = _OF_A_FILE if recorded and names == comparisons.read(settings.CONF / "figures.yaml")["figure"] else names
    paths = [comparisons.path_of(str(name), job) for name in (names if isinstance(names, list) else [names])]
    warnings: list[str] = []
    for index, path in enumerate(paths):
        if path.stem in [other.stem for other in paths[:index]]:
            raise ValueError(f"two figures are named {path.stem}")
        ours, written = comparisons.is_ours(path), comparisons.read(path)
        for key in ("power", "noise"):
            given = list(comparisons.settings_in(written, key))
            settings.check_budget(job, [] if written.get("parameter") == key or given else [key])
            warnings += caveats.about_units(key, [*given, job.config[key], job.config["scenario"].get(key)])
        spec, own = comparisons.adapted(written, job, base, recipes, ours)
        study = (Convergence if "iterations" in spec else Circuits if "widths" in spec else Curves)(spec, own)
        for key in (key.removeprefix("scenario.") for key in job.given()):
            if key in spec.get("scenario", ()):
                warnings.append(
                    f"the figure {path.stem} sets {key} itself, to {spec['scenario'][key]}, so yours is not used"
                )
        warnings += [*study.comparison.caveats, *_caveats(job, list(study.comparison.each()), written, ours)]
        yield path.stem, (study, str(spec.get("title") or ""))
    warn(*dict.fromkeys(warnings))


def _caveats(job: Job, points: list[Point], written: dict[str, Any], ours: bool) -> Iterator[str]:
    if isinstance(origin := points[0].origin, FileChannels):
        middle = sorted(points, key=lambda point: point.power / point.noise)[len(points) // 2]
        yield from caveats.about_snr(origin.channel, middle.power, middle.noise)
        curves = named_curves(job.config["methods"] or written.get("methods", ["fast"]), "methods")
        for model in dict.fromkeys(x["model"] for x in curves.values() if isinstance(x.get("model"), str)):
            if job.config["split"] != "test" and trained_on(model, job.config["input"]):
                yield f"{model} was trained on most of this file. Set split=test for the channels that it has not seen"
        return
    given = {key.partition(".")[0] if key.startswith("objective") else key for key in job.given()}
    own = not ours or given & {"methods", "objective", "style", "architecture"}
    unasked = job.choices["scenario"] == "published" and not given & {"scenario", "scenario.noise_density_dbm"}
    density = job.config["scenario"]["noise_density_dbm"]
    noises = ((x.noise, x.origin) for x in points if isinstance(x.origin, Scenario))
    if own and unasked and any((noise, density) == (x.noise, x.noise_density_dbm) for noise, x in noises):
        yield (
            "figures defaults to scenario=published, whose SNR is 30 dB below that of solve, train and evaluate. "
            "Set scenario=paper to match them, or scenario=published to silence this"
        )
