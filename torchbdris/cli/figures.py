"""`torchbdris figures`."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from torchbdris.cli import settings, targets
from torchbdris.cli.display import progress, short, warn
from torchbdris.cli.settings import CONF, Job
from torchbdris.data.checks import check_flag, check_integer
from torchbdris.data.units import dbm
from torchbdris.io.safety import check_readable, check_writable, write_json
from torchbdris.io.tables import write_csv
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity, with_sharing
from torchbdris.solvers.convergence import notice
from torchbdris.studies.circuits import Circuits
from torchbdris.studies.comparison import PAPER_CURVES, Comparison, named_solvers
from torchbdris.studies.convergence import Convergence
from torchbdris.studies.plotting import save_figure
from torchbdris.studies.points import BOUND, Point
from torchbdris.studies.solvers import serves

Study = Comparison | Convergence | Circuits

_QUICK_REALISATIONS = 10


def run(job: Job) -> dict[str, float]:
    config, preset = job.config, job.choices["scenario"]
    quick = check_flag(config["quick"], "quick")
    count = check_integer(config["realisations"], "realisations")
    scenario = settings.scenario(config)
    scenario = dataclasses.replace(scenario, power=settings.transmit_power(job, scenario))
    base = Point(
        scenario,
        settings.noise_power(job, scenario),
        {},
        min(count, _QUICK_REALISATIONS) if quick else count,
        config["seed"],
        recipe=settings.without_idle_keys(config)["objective"],
        sharing=config["sharing"],
        objective=targets.objective(config),
        classes=tuple(targets.classes(config)),
    )
    default = Path("outputs", "figures", preset + "-quick" * quick)
    folder = job.folder if job.in_sweep else Path(str(config["output"] or default)).expanduser()
    cache = folder / ".points"

    figures: dict[str, Study] = {}
    for name in config["figure"] if isinstance(config["figure"], list) else [config["figure"]]:
        path = _spec_path(str(name), job)
        spec = _adapted(_read_spec(path), job, base, built_in=path.parent == CONF / "comparison")
        if path.stem in figures:
            raise ValueError(f"two figures are named {path.stem}")
        figures[path.stem] = (Convergence if "iterations" in spec else Circuits if "widths" in spec else Comparison)(
            spec, base, quick
        )
    points = {point.key(): point for figure in figures.values() for point in figure.points.values()}
    for point in points.values():
        point.rehearse(job.device)
    for name, figure in figures.items():
        posed = [point.posed() for point in figure.points.values()]
        # Beside a shared surface, one for each subcarrier is a bound that was asked for.
        if config["sharing"] is None and not any(objective.shared for _, objective, _ in posed):
            settings.warn_if_unshared(max((each for *_, each in posed), key=lambda each: each.subcarriers or 1))
        _claim(folder / name, cache, figure, check_flag(config["overwrite"], "overwrite"))

    finished = {key for key, point in points.items() if point.file(cache).exists()}
    print(
        f"{len(points)} points of {base.realisations} realisations, scenario={preset}; {len(finished)} already finished"
    )
    with progress(len(points) - len(finished), "point") as bar:

        def results(point: Point) -> dict[str, Any]:
            result = point.result(cache, job.device)
            bar.update(point.key() not in finished)
            finished.add(point.key())
            return result

        for name, figure in figures.items():
            bar.set_description(name, refresh=False)
            rows = figure.rows(results)
            _warn_if_unfinished(name, [results(point) for point in figure.points.values()])
            write_csv(
                folder / f"{name}.csv", [row | {"scenario": preset, "realisations": base.realisations} for row in rows]
            )
            save_figure(
                figure.plot(rows), folder / name, figure.title + " (quick preview)" * quick, _note(figure, preset)
            )
            write_json(cache / f"{name}.figure", _stamp(figure))
            bar.write(f"Saved {short(folder / name)}.png, .pdf and .csv")
    return {}


def _warn_if_unfinished(name: str, results: list[dict[str, Any]]) -> None:
    records = [result.get("unfinished", (0, 0)) for result in results]
    count, total = map(sum, zip(*records, strict=True))
    if count:
        warn(notice(count, total, f" in the figure {name}"))


def _adapted(spec: dict[str, Any], job: Job, base: Point, built_in: bool) -> dict[str, Any]:
    """`spec` with the command's `methods`, `objective` and `bound`. Ours drop the curves that cannot serve it."""
    config = job.config
    if "widths" in spec:
        return spec
    if any(key.startswith("objective") for key in job.given()) or not is_capacity(base.objective):
        spec = {key: value for key, value in spec.items() if key != "objective"}
    if config["methods"] is not None:
        spec = spec | {"methods": config["methods"]}
    elif built_in or "methods" not in spec:
        curves = named_solvers(spec.get("methods", PAPER_CURVES)).items()
        objective, swept = with_sharing(base.objective, base.sharing), spec.get("parameter")
        coupled = bool(base.scenario.coupling) or swept == "coupling"
        able = {
            label: each
            for label, each in curves
            if serves(each.get("method", "fast"), objective, coupled, swept == "group_size" or "group_size" in each)
        }
        spec = spec if len(able) == len(curves) else spec | {"methods": able}
    if check_flag(config["bound"], "bound") and "iterations" not in spec and spec.get("metric") != "streams":
        spec = spec | {"methods": named_solvers(spec.get("methods", PAPER_CURVES)) | {"Upper bound": BOUND}}
    return spec


def _spec_path(name: str, job: Job) -> Path:
    built_in = {
        path.stem: path for folder in job.config_folders[::-1] for path in sorted(folder.glob("comparison/*.yaml"))
    }
    if name not in built_in and not name.lower().endswith((".yaml", ".yml")):
        raise ValueError(
            f"unknown figure {name!r}; choose from {', '.join(built_in)}, or give the path of a .yaml file"
        )
    return built_in.get(name) or check_readable(name)


def _read_spec(path: Path) -> dict[str, Any]:
    try:
        # From bytes, the parser detects UTF-16 and a byte-order mark.
        with path.open("rb") as file:
            spec = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.reader.ReaderError, UnicodeError):
        raise ValueError(
            f"{path} is not in UTF-8 or UTF-16; it may be in a Windows code page. Save it with the encoding UTF-8"
        ) from None
    except (yaml.YAMLError, OSError) as error:
        raise ValueError(f"{path} is not a valid YAML mapping: {error}") from None
    if not isinstance(spec, dict):
        raise ValueError(f"{path} must hold a mapping with `parameter` and `values`")
    return {str(key): value for key, value in spec.items()}


def _stamp(figure: Study) -> str:
    keys = (f"{point.key()}{point.coherence or ''}" for point in figure.points.values())
    return hashlib.sha256("".join(keys).encode()).hexdigest()


def _claim(stem: Path, cache: Path, figure: Study, overwrite: bool) -> None:
    """A figure may replace itself, but not one made with other settings."""
    stamp = cache / f"{stem.name}.figure"
    same = stamp.exists() and json.loads(stamp.read_text(encoding="utf-8")) == _stamp(figure)
    for suffix in (".png", ".pdf", ".csv"):
        try:
            check_writable(stem.with_name(stem.name + suffix), overwrite or same)
        except FileExistsError:
            raise FileExistsError(
                f"{stem}{suffix} was made with other settings. Set output=<another folder>, or overwrite=true"
            ) from None
    cache.mkdir(exist_ok=True)


def _note(figure: Study, preset: str) -> str:
    """The preset, and the settings that all of the figure's points share."""
    described = [
        [
            f"{point.scenario.users} users, " * (point.scenario.users > 1)
            + f"{point.scenario.rx_antennas}x{point.scenario.tx_antennas}",
            f"M = {point.scenario.elements}",
            f"x = {point.scenario.surface_x:g} m",
            f"{dbm(float(point.scenario.power)):.3g} dBm",
            f"noise {dbm(point.noise):.3g} dBm",
        ]
        for point in figure.points.values()
    ]
    shared = [texts[0] for texts in zip(*described, strict=True) if len(set(texts)) == 1]
    count = next(iter(figure.points.values())).realisations
    objectives = {_caption(point.posed()[1]) for point in figure.points.values()}
    shared += objectives - {"capacity"} if len(objectives) == 1 else []
    origin = "published preset (30 dB below the paper's text)" if preset == "published" else f"{preset} preset"
    return (
        f"{', '.join(shared)}\n{origin}, {count} realisations{', 95% bands' if isinstance(figure, Comparison) else ''}"
    )


def _caption(objective: Objective) -> str:
    """Such as "wideband downlink, maxmin"."""
    about = objective.describe()
    inner = about.get("objective", about)
    names = " ".join(dict.fromkeys(str(each["name"]) for each in (about, inner)))
    return names + f", {inner.get('utility')}" * ("utility" in inner) + ", per antenna" * ("per_antenna" in inner)
