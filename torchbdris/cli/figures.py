"""`torchbdris figures`."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchbdris.cli import comparisons, doubts, settings, targets
from torchbdris.cli.display import progress, short, warn
from torchbdris.cli.settings import Job
from torchbdris.cli.trained import trained_on
from torchbdris.data.channel import matrices_of
from torchbdris.data.checks import check_choice, check_flag, check_integer
from torchbdris.io.channels import Recorded
from torchbdris.io.safety import check_writable, write_json
from torchbdris.io.tables import write_csv
from torchbdris.objectives.choice import with_sharing
from torchbdris.scenarios.scenario import Scenario
from torchbdris.scenarios.splits import split
from torchbdris.solvers.convergence import notice
from torchbdris.studies import plotting
from torchbdris.studies.circuits import Circuits
from torchbdris.studies.comparison import Comparison
from torchbdris.studies.convergence import Convergence
from torchbdris.studies.labels import shared_settings
from torchbdris.studies.own import digest
from torchbdris.studies.points import Point, stored

Study = Comparison | Convergence | Circuits

_QUICK_REALISATIONS = 10
_OF_A_FILE = ["power", "groups"]
_SLIP = "30 dB below the paper's text"


def run(job: Job) -> dict[str, float]:
    config, path = job.config, job.config["input"]["path"]
    quick, style = check_flag(config["quick"], "quick"), check_choice(config["style"], "style", plotting.STYLES)
    base = _base(job, quick)
    column, origin = ("scenario", job.choices["scenario"]) if path is None else ("input", Path(str(path)).name)
    default = Path("outputs", "figures", Path(origin).stem + "-quick" * quick)
    folder = job.folder if job.in_sweep else Path(str(config["output"] or default)).expanduser()
    cache, figures = folder / ".points", dict(_figures(job, base, quick))

    # Taken once, so that an edit during the run cannot file a result under the new code.
    points = {id(point): point for figure in figures.values() for point in figure.points.values()}
    keys = {index: point.key() for index, point in points.items()}
    for point in dict(zip(keys.values(), points.values(), strict=True)).values():
        point.rehearse(job.device)
    stamps = {name: _stamp(figure, keys) for name, figure in figures.items()}
    for name, stamp in stamps.items():
        _claim(folder / name, cache, stamp, check_flag(config["overwrite"], "overwrite"))

    pending = {key for key in keys.values() if not stored(cache, key).exists()}
    total = len(set(keys.values()))
    counts = " or ".join(map(str, sorted({point.realisations for point in points.values()})))
    size = f" of {counts} realisations" * (path is None)
    print(f"{total} points{size}, {column}={origin}; {total - len(pending)} already finished")
    with progress(len(pending), "point") as bar, plotting.styled(style):

        def results(point: Point) -> dict[str, Any]:
            result = point.result(stored(cache, key := keys[id(point)]), job.device)
            bar.update(key in pending)
            pending.discard(key)
            return result

        for name, figure in figures.items():
            bar.set_description(name, refresh=False)
            rows, each = figure.rows(results), {key: results(point) for key, point in figure.points.items()}
            _warn_of_results(name, figure, each)
            count = min(len(result["rate"]) for result in each.values())
            write_csv(folder / f"{name}.csv", [row | {column: origin, "realisations": count} for row in rows])
            source = origin if path else f"{origin} preset" + f" ({_SLIP})" * (origin == "published")
            note = f"{shared_settings(figure.points.values())}\n{source}, {count} realisations"
            note += ", 95% bands" * (isinstance(figure, Comparison) and not figure.cdf and count > 1)
            note += ", averaged in dBm" * ("transmit_power_dbm" in rows[0] and "margin95" in rows[0])
            if missed := sum(row.get("infeasible", 0) for row in rows):
                note += "\nInfeasible realisations are left out and counted. At a gap, all were"
            plotting.save_figure(figure.plot(rows), folder / name, figure.title + " (quick preview)" * quick, note)
            write_json(cache / f"{name}.figure", stamps[name])
            bar.write(f"Saved {short(folder / name)}.png, .pdf and .csv")
            if missed:
                warn(f"the figure {name} leaves out infeasible realisations. Its column `infeasible` counts them")
            if style == "ieee":
                bar.write(f"  For its caption: {'; '.join(note.splitlines())}")
    return {}


def _base(job: Job, quick: bool) -> Point:
    """What every point starts from."""
    config, objective = job.config, targets.objective(job.config)
    origin, file = settings.source(job, objective), dict[str, Any]()
    count = check_integer(config["realisations"], "realisations")
    held_out = check_choice(config["split"], "split", ("all", "test")) == "test"
    if isinstance(origin, Recorded):
        if held_out:
            shared = with_sharing(objective, config["sharing"]).shared
            origin = origin._replace(channel=split(origin.channel, shared)["test"], has_subcarriers=shared)
        channel, count = origin.channel, origin.channel.batch_shape.numel()
        content = [digest([*matrices_of(channel), channel.frequencies]), channel.impedance, *origin[1:4]]
        content += [origin.transmitters] * bool(origin.transmitters)
        file = {"recorded": origin, "fingerprint": json.dumps(content)}
        # Its power and noise stand only where a figure sets them.
        origin = Scenario(rx_antennas=channel.rx_antennas, tx_antennas=channel.tx_antennas, elements=channel.elements)
    scenario = dataclasses.replace(origin, power=settings.transmit_power(job, origin))
    return Point(
        scenario,
        settings.noise_power(job, scenario),
        {},
        min(count, _QUICK_REALISATIONS) if quick else count,
        config["seed"],
        recipe=settings.without_idle_keys(config)["objective"],
        sharing=config["sharing"],
        objective=objective,
        classes=tuple(targets.classes(config)),
        **file,
    )


def _figures(job: Job, base: Point, quick: bool) -> Iterator[tuple[str, Study]]:
    names = job.config["figure"]
    names = (
        _OF_A_FILE if base.recorded and names == comparisons.read(settings.CONF / "figures.yaml")["figure"] else names
    )
    paths = [comparisons.path_of(str(name), job) for name in (names if isinstance(names, list) else [names])]
    warnings: list[str] = []
    for index, path in enumerate(paths):
        if path.stem in [other.stem for other in paths[:index]]:
            raise ValueError(f"two figures are named {path.stem}")
        ours, spec = comparisons.is_ours(path), comparisons.read(path)
        sized = comparisons.unless_given(spec, job, base, quick)
        spec = comparisons.adapted(spec, job, sized, ours)
        for key in ("power", "noise"):
            given = list(comparisons.settings_in(spec, key))
            everywhere = spec.get("parameter") == key or key in spec.get("scenario", ())
            settings.check_budget(job, [] if everywhere else [key])
            warnings += doubts.about_units(key, [*given, job.config[key], job.config["scenario"].get(key)])
        kind = Convergence if "iterations" in spec else Circuits if "widths" in spec else Comparison
        figure = kind(spec, sized, quick)
        for key in (key.removeprefix("scenario.") for key in job.given()):
            if key in spec.get("scenario", ()):
                warnings.append(
                    f"the figure {path.stem} sets {key} itself, to {spec['scenario'][key]}, so yours is not used"
                )
        warnings += _doubts(job, list(figure.points.values()), ours)
        yield path.stem, figure
    warn(*dict.fromkeys(warnings))


def _doubts(job: Job, points: list[Point], ours: bool) -> Iterator[str]:
    most = max(points, key=lambda point: (point.scenario.subcarriers or 1, point.scenario.users))
    yield from doubts.about([point.asked()[1] for point in points], most.recorded or most.scenario, most.sharing)
    if most.recorded:
        middle = sorted(points, key=lambda point: float(point.scenario.power) / point.noise)[len(points) // 2]
        yield from doubts.about_snr(most.recorded.channel, float(middle.scenario.power), middle.noise)
        for model in dict.fromkeys(point.solver.get("model") for point in points):
            if job.config["split"] != "test" and isinstance(model, str) and trained_on(model, job.config["input"]):
                yield f"{model} was trained on most of this file. Set split=test for the channels that it has not seen"
        return
    given = {key.partition(".")[0] if key.startswith("objective") else key for key in job.given()}
    own = not ours or given & {"methods", "objective", "style", "architecture"}
    unasked = job.choices["scenario"] == "published" and not given & {"scenario", "scenario.noise_density_dbm"}
    density = job.config["scenario"]["noise_density_dbm"]
    if own and unasked and any((x.noise, density) == (x.scenario.noise, x.scenario.noise_density_dbm) for x in points):
        yield (
            "figures defaults to scenario=published, whose SNR is 30 dB below that of solve, train and evaluate. "
            "Set scenario=paper to match them, or scenario=published to silence this"
        )


def _warn_of_results(name: str, figure: Study, results: dict[Any, dict[str, Any]]) -> None:
    count, total = map(sum, zip(*(result.get("unfinished", (0, 0)) for result in results.values()), strict=True))
    if count:
        warn(notice(count, total, f" in the figure {name}"))
    if isinstance(figure, Comparison) and figure.metric == "weakest":
        several = {key[1] for key, result in results.items() if result.get("users") != 1}
        for curve in dict.fromkeys(key[1] for key in results if key[1] not in several):
            warn(f"the objective of {curve!r} has one user, so its weakest rate is its whole rate; set one with users")


def _stamp(figure: Study, keys: dict[int, str]) -> str:
    parts = (f"{keys[id(point)]}{point.coherence or ''}" for point in figure.points.values())
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def _claim(stem: Path, cache: Path, stamp: str, overwrite: bool) -> None:
    """A figure may replace itself, but not one made with other settings."""
    record = cache / f"{stem.name}.figure"
    same = record.exists() and json.loads(record.read_text(encoding="utf-8")) == stamp
    for suffix in (".png", ".pdf", ".csv"):
        try:
            check_writable(stem.with_name(stem.name + suffix), overwrite or same)
        except FileExistsError:
            raise FileExistsError(
                f"{stem}{suffix} was made with other settings. Set output=<another folder>, or overwrite=true"
            ) from None
    cache.mkdir(exist_ok=True)
