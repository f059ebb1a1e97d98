"""The command `torchbdris figures`, which runs `tb.compare` with arguments from files and keeps its points on disk."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchbdris.cli import comparisons, settings, targets
from torchbdris.cli.display import short, warn
from torchbdris.cli.figure_files import Points, claim, clear
from torchbdris.cli.figure_targets import Spec
from torchbdris.cli.identity import Recipes
from torchbdris.cli.settings import Job
from torchbdris.cli.trained import part_to_use
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_flag, check_integer
from torchbdris.io.outputs import Output, locked, write_csv
from torchbdris.scenarios.datasets import split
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
    specs = _specs(job)
    base, recipes = _base(job, specs.values())
    column = "scenario" if path is None else "input"
    origins = {x.stem: Path(str(path)).name if path else comparisons.preset_of(spec, job) for x, spec in specs.items()}
    named = "+".join(dict.fromkeys(Path(origin).stem for origin in origins.values()))
    default = Path("outputs", "figures", named + "-quick" * base.quick)
    folder = job.folder if job.in_sweep else Path(str(config["output"] or default)).expanduser()
    figures, points = dict(_figures(job, specs, base, recipes)), Points(folder, recipes)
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
        listed = " and ".join(dict.fromkeys(origins.values()))
        print(f"{len(keys)} points{size}, {column}={listed}; {finished} already finished", flush=True)
        for name, (study, title) in figures.items():
            origin = origins[name]
            source = origin if path else f"{origin} preset" + f" ({_SLIP})" * (origin == "published")
            table = study.comparison.run(True, points, points.key)
            table = dataclasses.replace(table, settings=f"{table.settings}\n{source}")
            rows = [row | {column: origin, "realisations": table.realisations} for row in study.rows(table)]
            figure = study.plot(table, style, title + " (quick preview)" * base.quick)
            clear(folder / name, outputs[name], identities[name])
            write_csv(folder / f"{name}.csv", rows)
            plotting.save_figure(figure, folder / name)
            print(f"Saved {short(folder / name)}.png, .pdf and .csv")
            warn(*table.remarks(f"the figure {name}"))
            if style == "ieee":
                means = isinstance(study, Curves) and "margin95" in rows[0]
                print(f"  For its caption: {'; '.join(footnote(table, means, means).splitlines())}")
    return {}


def _specs(job: Job) -> dict[Path, Spec]:
    """Read the file of each figure."""
    names, recorded = job.config["figure"], job.config["input"]["path"] is not None
    names = _OF_A_FILE if recorded and names == comparisons.read(settings.CONF / "figures.yaml")["figure"] else names
    paths = [comparisons.path_of(str(name), job) for name in (names if isinstance(names, list) else [names])]
    for index, path in enumerate(paths):
        if path.stem in [other.stem for other in paths[:index]]:
            raise ValueError(f"two figures are named {path.stem}")
    return {path: comparisons.read(path) for path in paths}


def _base(job: Job, specs: Iterable[Spec]) -> tuple[Base, Recipes]:
    config, objective = job.config, targets.objective(job.config)
    source, quick = settings.source(job, objective), check_flag(config["quick"], "quick")
    count = check_integer(config["realisations"], "realisations")
    curves = (named_curves(config["methods"] or spec.get("methods", ["fast"]), "methods") for spec in specs)
    part = part_to_use(config, (curve.get("model") for each in curves for curve in each.values()))
    if isinstance(source, Channel) and part == "test":
        # The last axis stays whole where it does in training.
        shared = config["sharing"] in ("wideband", "average") or (objective is not None and objective.shared)
        source = split(source, shared or (config["sharing"] == "none" and len(source.batch_shape) > 1))["test"]
    recipes = Recipes(source, config)
    if objective is not None:
        recipes.add(objective, config["objective"])
    shared_keys: dict[str, Any] = {key: config[key] for key in ("power", "noise", "sharing") if config[key] is not None}
    count = min(count, _QUICK_REALISATIONS) if quick else count
    base = Base(source, shared_keys | {"objective": objective}, count, config["seed"], job.device, quick)
    return base._replace(realisations=None) if isinstance(source, Channel) and not quick else base, recipes


def _figures(
    job: Job, specs: dict[Path, Spec], base: Base, recipes: Recipes
) -> Iterator[tuple[str, tuple[Study, str]]]:
    """Return each one's name, with the figure and its title."""
    warnings: list[str] = []
    for path, written in specs.items():
        for key in ("power", "noise"):
            given = list(comparisons.settings_in(written, key))
            settings.check_budget(job, [] if written.get("parameter") == key or given else [key])
            warnings += caveats.about_units(key, [*given, job.config[key], job.config["scenario"].get(key)])
        spec, own = comparisons.adapted(written, job, base, recipes, comparisons.is_ours(path))
        study = (Convergence if "iterations" in spec else Circuits if "widths" in spec else Curves)(spec, own)
        for key in (key.removeprefix("scenario.") for key in job.given()):
            if key in spec.get("scenario", ()):
                warnings.append(
                    f"the figure {path.stem} sets {key} itself, to {spec['scenario'][key]}, so yours is not used"
                )
        warnings += [*study.comparison.caveats, *_about_file(list(study.comparison.each()), base)]
        yield path.stem, (study, str(spec.get("title") or ""))
    warn(*dict.fromkeys(warnings))


def _about_file(points: list[Point], base: Base) -> Iterator[str]:
    if isinstance(origin := base.source, Channel):
        yield from caveats.about_file([point.objective for point in points], origin)
        middle = sorted(points, key=lambda point: point.power / point.noise)[len(points) // 2]
        yield from caveats.about_snr(origin, middle.power, middle.noise)
