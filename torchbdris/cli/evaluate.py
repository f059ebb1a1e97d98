"""The command `torchbdris evaluate`: a comparison of models and methods without a sweep, by rate and by time.

The first curve is the default method, and every gap is to its value. To show whether a model saves time, that method
also runs with ever higher limits on its iterations. With pilots it gets the exact channel, and is not cut short. Nor is
it under constraints, which it might then miss.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from torchbdris.cli.display import print_table, short, warn
from torchbdris.cli.job import Job, as_list
from torchbdris.cli.outputs import new_figure
from torchbdris.cli.trained import part_to_use, warn_of_changes
from torchbdris.data.channel import Channel
from torchbdris.data.units import dbm
from torchbdris.io.outputs import Row, write_csv
from torchbdris.nn.checkpoint import SHIPPED, load_model
from torchbdris.objectives import Downlink, Objective
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.wrappers import innermost
from torchbdris.studies import plotting
from torchbdris.studies.comparison import Comparison
from torchbdris.studies.curves import Settings
from torchbdris.studies.labels import axis_label, budget_in_words, gap_label, surface_in_words
from torchbdris.studies.methods import MODEL_AWARE, NAMES, PILOT_METHODS, RICIAN, shipped_models_serve
from torchbdris.studies.origins import warnings_of_snr
from torchbdris.studies.points import Point
from torchbdris.studies.table import Interval, Table

# Makes the comparison of some curves, under the command's keys.
Preset = Callable[[dict[str, Settings]], Comparison]

_MODELS, _METHODS = ["unrolled", "configurator", "robust"], ["phase_sweep", "low_complexity"]
_KNOWLEDGE = ("estimation_error", "pilots", "pilot_power", "precoder_pilots", "time_correlation")
_EXACT = {"pilots": None, "pilot_power": None, "precoder_pilots": None, "ageing_aware": True}
_CUT = "fast, cut short"
_LIMITS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 30, 50)
_CONVERGED = 1e-5


def run(job: Job) -> dict[str, float]:
    with new_figure(job.folder / "evaluation") as stem:
        return _evaluate(job, stem)


def _evaluate(job: Job, stem: Path) -> dict[str, float]:
    preset = _preset(job)
    point = next(preset({"fast": {}}).each())
    sources, methods = _names(job, preset, point)
    models = _models(job, sources, point)
    reference = {"fast": {}} if point.pilots is None else {"exact channel": _EXACT}
    others = models | {name: {"method": name} for name in methods}
    comparison = preset(reference | others)
    comparison.check()
    table = comparison.run(progress=True)

    def rows_of(other: Table) -> list[Row]:
        return [_row(other, label, table, point.objective) for label in other]

    rows, cuts = rows_of(table), list[Row]()
    metrics = {"rate": rows[0]["rate"]} | {f"{x['method']}_gap": x["gap"] for x in rows if x["method"] in others}
    if point.pilots is None and not table.constrained:
        for limit in _LIMITS:
            (cut,) = rows_of(preset({_CUT: {"starts": 1, "max_iterations": limit}}).run(progress=True))
            cuts.append(cut | {"iterations": limit})
            if abs(cut["gap"]) < _CONVERGED:
                break
    in_time = [_best_in_time(row, cuts) for row in rows if cuts and row["method"] in models]

    note = "\n".join(_note(job, comparison, point))
    if any(row.get("infeasible") for row in rows):
        note += "\nInfeasible channels are counted, and left out of the means"
    print(note)
    print_table(rows + in_time)
    warn(*table.remarks("the evaluation"))
    write_csv(stem.with_suffix(".csv"), rows + in_time + cuts)
    plotting.save_figure(plotting.finished(_plot(rows + cuts, point.objective), "", note), stem)
    print("Rates are in bit/s/Hz. The gap is to the first row's objective, and margin95 is its confidence margin.")
    print(f"Saved {short(stem)}.csv, .png and .pdf")
    return metrics


def _preset(job: Job) -> Preset:
    config = job.config
    objective, origin = job.problem(job.objective())
    power, noise = job.budget(origin)
    if isinstance(origin, Channel):
        warn(*warnings_of_snr(origin, power, noise))
    origin = part_to_use(config, origin, objective, as_list(config["models"]))
    settings = {"power": power, "noise": noise, "objective": objective, "architecture": job.architecture()}
    settings |= {key: config[key] for key in ("sharing", "group_size", "timing_seconds") if config[key] is not None}
    knowledge = {key: config[key] for key in _KNOWLEDGE}
    count = None if isinstance(origin, Channel) else config["realisations"]

    def preset(curves: dict[str, Settings]) -> Comparison:
        curves = {label: knowledge | own for label, own in curves.items()}
        return Comparison(origin, curves, settings=settings, realisations=count, seed=config["seed"], device=job.device)

    return preset


def _names(job: Job, preset: Preset, point: Point) -> tuple[list[str], list[str]]:
    """Return the models and the methods.

    The defaults are for the capacity of exact channels. Elsewhere, others join them or take their place.
    """
    if point.pilots is not None:
        models, methods = ["pilots"], list(PILOT_METHODS)
    else:
        refused = preset({name: {"method": name} for name in _METHODS}).refused()
        methods = [name for name in _METHODS if name not in refused]
        if is_capacity(point.objective):
            # That model starts from the low-complexity surface.
            models = [name for name in _MODELS if name != "robust" or "low_complexity" in methods]
        else:
            models = ["unrolled", "downlink"] if isinstance(innermost(point.objective), Downlink) else ["unrolled"]
        if point.estimation_error:
            models, methods = [*models, "denoising"], [*methods, MODEL_AWARE]
    if not shipped_models_serve(point, point.channel(1)):
        models = []

    def chosen(key: str, usual: list[str], fitting: list[str]) -> list[str]:
        names = list(map(str, as_list(job.config[key])))
        return fitting if names == usual and key not in job.given() else names

    return chosen("models", _MODELS, models), chosen("methods", _METHODS, methods)


def _models(job: Job, sources: list[str], point: Point) -> dict[str, Settings]:
    curves: dict[str, Settings] = {}
    for source in sources:
        # A run's folder tells its checkpoint from another's.
        label = "/".join(Path(source).parts[-2:])
        if label in curves or label in NAMES:
            label = str(Path(source).resolve())
        curves[label] = {"model": load_model(source, classes=job.classes()).to(job.device)}
        if source not in SHIPPED:
            warn_of_changes(source, job, point)
    return curves


def _row(table: Table, label: str, reference: Table, objective: Objective) -> Row:
    """Return the means of one curve, and its gap to the first curve of `reference`, paired by realisation."""
    values = table.with_metric("value")[label]
    gap = Interval.of(reference.with_metric("value")[next(iter(reference))] - values)
    row: Row = {"method": label, "rate": table.interval(label).mean.item()}
    if not objective.is_rate:
        row["value"] = Interval.of(values).mean.item()
    if table.constrained:
        row["infeasible"] = int(values.isnan().sum())
    row |= {"gap": gap.mean.item(), "margin95": gap.margin.item()}
    row |= {"ms_per_channel": 1e3 * table.seconds[label].item() / table.realisations, "iterations": None}
    return row | ({"note": table.note(label)} if table.note(label) else {})


def _best_in_time(model: Row, cuts: list[Row]) -> Row:
    within = [cut for cut in cuts if cut["ms_per_channel"] <= model["ms_per_channel"]] or cuts[:1]
    return min(within, key=lambda cut: cut["gap"]) | {"method": f"fast, in the time of {model['method']}"}


def _note(job: Job, comparison: Comparison, point: Point) -> Iterator[str]:
    """Yield the lines that say what was compared."""
    channel, points = point.channel(1), {label: own for label, (own,) in comparison.points.items()}
    knowledge = f"{point.pilots} pilot patterns" if point.pilots else f"estimation error {point.estimation_error:g}"
    if point.pilot_power:
        knowledge += f" at {dbm(point.pilot_power):.1f} dBm"
    if point.time_correlation:
        knowledge += f", time correlation {job.config['time_correlation']}"
    if RICIAN in points:
        knowledge += f", given a Rice factor of {points[RICIAN].options['rice_factor']:g}"
    sizes = f"{point.realisations} channels, {channel.rx_antennas}x{channel.tx_antennas}"
    yield f"{sizes}, {surface_in_words(channel, point.architecture)}, {knowledge}"
    yield budget_in_words(point.power, point.noise, point.objective)
    if keeping := {label: own.kept_patterns for label, own in points.items() if own.kept_patterns}:
        yield f"{max(keeping.values())} of the patterns sounded the designed surface, for {', '.join(keeping)}"


def _plot(rows: list[Row], objective: Objective) -> Figure:
    """Draw the rate, and beside it the gap on a scale that resolves the small ones."""
    rows = [row | {"method": f"{row['method']} ({row['note']})"} if "note" in row else row for row in rows]
    figure, (left, right) = plotting.panels(2)
    labels = (axis_label("rate", [objective]), gap_label(rows[0]["method"], [objective]))
    for ax, column, label in zip((left, right), ("rate", "gap"), labels, strict=True):
        plotting.curves(ax, rows, "ms_per_channel", column)
        ax.set(xscale="log", xlabel=plotting.TIME_LABEL, ylabel=label)
        plotting.plain_log_ticks(ax)
    right.set_yscale("symlog", linthresh=1e-4)
    right.autoscale_view()
    return figure
