"""The command `torchbdris evaluate`, which compares models and methods by rate and time."""

from pathlib import Path
from typing import Any

from torchbdris.architectures import Architecture, Groups
from torchbdris.architectures.choice import asked_for
from torchbdris.architectures.groups import is_symmetric_groups
from torchbdris.cli import settings, targets
from torchbdris.cli.display import print_table, progress, short, warn
from torchbdris.cli.report import surface_in_words
from torchbdris.cli.settings import Job
from torchbdris.cli.trained import part_to_use, warn_of_changes
from torchbdris.data.channel import flatten
from torchbdris.data.checks import check_choice, check_integer, check_number
from torchbdris.data.units import dbm, quantity, ratio
from torchbdris.io.outputs import locked, write_csv
from torchbdris.io.safety import check_writable
from torchbdris.nn.checkpoint import MODELS, load_model
from torchbdris.objectives import Downlink, Objective
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import is_capacity
from torchbdris.scenarios.datasets import check_one_imperfection, pilot_settings, split
from torchbdris.scenarios.estimation import aged_by_seed, noisy_estimate, optional_correlations
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.solve import METHODS, is_diagonal
from torchbdris.solvers.task import Task
from torchbdris.studies import caveats, evaluation
from torchbdris.studies.origins import Origin
from torchbdris.studies.pilots import PILOT_METHODS, RICIAN, precoder_pilots_for
from torchbdris.studies.plotting import finished, save_figure
from torchbdris.studies.solvers import MODEL_AWARE, method_in, serves
from torchbdris.studies.statistics import realisation_numbers

_DEFAULT_MODELS, _DEFAULT_METHODS = ["unrolled", "configurator", "robust"], ["phase_sweep", "low_complexity"]


def run(job: Job) -> dict[str, float]:
    with locked(table := job.folder / "evaluation.csv"):
        return _evaluate(job, check_writable(table, overwrite=False))


def _evaluate(job: Job, table: Path) -> dict[str, float]:
    config = job.config
    classes = targets.classes(config)
    objective, origin = asked = settings.problem(job, targets.objective(config))
    pilots = None if config["pilots"] is None else check_integer(config["pilots"], "pilots")
    architecture = asked_for(targets.architecture(config), config["group_size"])
    solvers = _solvers(job, classes, objective, architecture, origin)
    power, noise = settings.transmit_power(job, origin), settings.noise_power(job, origin)
    part = part_to_use(config, (each.get("model") for each in solvers.values()))
    if isinstance(origin, Scenario):
        truth = origin.sample(config["realisations"], seed=config["seed"])
    else:
        warn(*caveats.about_snr(origin, power, noise))
        whole = objective.shared or asked.separate
        truth = split(origin, whole)["test"] if part == "test" else flatten(origin, whole)
    numbers = realisation_numbers(truth.batch_shape[: 1 + asked.separate], asked.separate)
    truth, error = (
        truth.to(job.device),
        check_number(ratio(config["estimation_error"], "estimation_error"), "estimation_error", 0),
    )
    check_one_imperfection(error, pilots)
    seen = noisy_estimate(truth, error, seed=config["seed"]) if error else truth
    correlations = optional_correlations(config["time_correlation"], "time_correlation")
    truth, sounding = aged_by_seed(truth, correlations, config["seed"]), pilot_settings(config, pilots)
    for source in (each["model"] for each in solvers.values() if "model" in each and each["model"] not in MODELS):
        warn_of_changes(source, job, origin._system, power, noise, error)
    budget = check_number(quantity(config["timing_seconds"], "timing_seconds", "time"), "timing_seconds", 0)
    with progress(len(solvers), "method") as bar:
        task = Task(
            truth, seen, power, noise, objective, architecture, error or None, pilots, config["seed"], **sounding
        )
        rows = evaluation.evaluate(evaluation.Trial(task, numbers, budget, classes), solvers, bar.update)

    knowledge = f"estimation error {error:g}" if pilots is None else f"{pilots} pilot patterns"
    knowledge += f" at {dbm(task.pilot_power):.1f} dBm" if task.pilot_power else ""
    knowledge += f", time correlation {config['time_correlation']}" if correlations else ""
    if RICIAN in solvers:
        knowledge += f", given a Rice factor of {solvers[RICIAN]['rice_factor']:g}"
    note = (
        f"{truth.batch_shape[0]} channels, {truth.rx_antennas}x{truth.tx_antennas}, "
        f"{surface_in_words(truth, architecture)}, {knowledge}\n"
        f"{settings.describe_budget(power, noise)}" + f"\n{objective}" * (not is_capacity(objective))
    )
    methods = {label: method_in(dict(each), job.device, classes) for label, each in solvers.items()}
    if keeping := [label for label, method in methods.items() if precoder_pilots_for(method, task)]:
        note += f"\n{task.precoder_pilots or 1} of the patterns sounded the designed surface, for {', '.join(keeping)}"
    if any(row.get("infeasible") for row in rows):
        note += "\nInfeasible channels are counted, and left out of the means"
    print(note)
    print_table(evaluation.summary(rows))
    write_csv(table, rows)
    save_figure(finished(evaluation.plot(rows, objective), "", note), table.with_suffix(""))
    print("Rates are in bit/s/Hz. The gap is to the first row's objective, and margin95 is its confidence margin.")
    print(f"Saved {short(table)}, .png and .pdf")
    return {"rate": rows[0]["rate"]} | {f"{row['method']}_gap": row["gap"] for row in rows if row["method"] in solvers}


def _solvers(
    job: Job, classes: list[Any], objective: Objective, architecture: Architecture | None, origin: Origin
) -> dict[str, dict[str, Any]]:
    config = job.config
    models, methods = (
        [names] if isinstance(names, str) else names or [] for names in (config["models"], config["methods"])
    )
    problem = (
        objective,
        architecture,
        origin.sample(1) if isinstance(origin, Scenario) else flatten(origin, objective.shared)[:1],
    )
    # The defaults are for the capacity of exact channels. Elsewhere, others join them or take their place.
    if models == _DEFAULT_MODELS and "models" not in job.given():
        has_receivers = isinstance(innermost(objective), Downlink)
        models = models if is_capacity(objective) else ["unrolled", *["downlink"] * has_receivers]
        models = [name for name in models if name != "robust" or serves("low_complexity", *problem)]
        models = models + ["denoising"] * bool(config["estimation_error"])
        models = models if config["pilots"] is None else ["pilots"]
        fitted = (architecture or Groups())._fitted(problem[2])
        # Ours were trained on symmetric groups, and the one for pilots serves only equal ones.
        able = is_symmetric_groups(fitted)
        models = models if able and (config["pilots"] is None or fitted._partition.regular) else []
    if methods == _DEFAULT_METHODS and "methods" not in job.given():
        methods = [name for name in methods if serves(name, *problem)]
        methods = methods + [MODEL_AWARE] * bool(config["estimation_error"])
        methods = methods if config["pilots"] is None else list(PILOT_METHODS)
    solvers: dict[str, dict[str, Any]] = {}
    for source in map(str, models):
        load_model(source, classes=classes)
        # A run's folder tells its checkpoint from another's.
        label = source if source in MODELS else "/".join(Path(source).parts[-2:])
        solvers[source if label in solvers else label] = {"model": source, "architecture": architecture}
    for name in methods:
        method = check_choice(
            name, "method", [*METHODS, *([MODEL_AWARE] if config["pilots"] is None else []), *PILOT_METHODS]
        )
        # The diagonal methods stay so beside any group_size, as baselines.
        solvers[name] = {
            "method": method,
            "architecture": architecture if config.get("architecture") or not is_diagonal(name) else None,
        }
        if method in (MODEL_AWARE, RICIAN):
            solvers[name]["rice_factor"] = origin.rice_factor if isinstance(origin, Scenario) else Scenario.rice_factor
    return solvers
