"""What `torchbdris solve` prints."""

import math
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchbdris.architectures import Architecture, Groups
from torchbdris.cli.display import number, print_table
from torchbdris.data.channel import Channel
from torchbdris.data.solution import Solution
from torchbdris.data.units import dbm, in_gigahertz
from torchbdris.hardware.circuit import Circuit
from torchbdris.studies.statistics import over_realisations, realisation_numbers


class Direct(NamedTuple):
    """What each channel gives without a surface."""

    rate: Tensor
    feasible: Tensor
    transmit_power: Tensor


def surface_in_words(channel: Channel, architecture: Architecture | None, method: Any = None) -> str:
    kind = "no surface" if method == "none" else (architecture or Groups())._for(channel.surfaces)._in_words()
    coupled = ", coupled" * (channel.coupling is not None) + ", with bounces" * bool(channel.between)
    return f"M={'+'.join(map(str, channel.surfaces))}, {kind}{coupled}"


def _row(
    numbers: Tensor, label: str, values: Tensor, met: Tensor, watts: Tensor | None = None, counted: bool = False
) -> dict[str, Any]:
    """Return a row of means over the channels whose constraints are `met`.

    `numbers` says which realisation each belongs to.
    """
    mean, margin = over_realisations(values, met, numbers)
    interval = "" if math.isnan(margin) else f"{number(mean - margin)} to {number(mean + margin)}"
    row = {"": label, "mean rate (bit/s/Hz)": mean, "95% interval": interval}
    if counted and watts is not None:
        row["mean power (W)"] = watts.flatten()[met.flatten()].double().mean().item()
    return row | ({"infeasible": f"{int((~met).sum())}/{met.numel()}"} if counted else {})


def report(
    solution: Solution,
    direct: Direct,
    circuit: Circuit | None,
    name: str,
    seconds: float,
    constrained: bool,
    separate: bool,
) -> dict[str, float]:
    """Print the table, and return the metrics. The first is the one that a sweep maximises.

    If `separate`, the last batch axis holds subcarriers.
    """
    numbers = realisation_numbers(solution.batch_shape, separate)
    rates, met = solution.rate.flatten(), solution.feasible.flatten()
    is_rate = solution.value.allclose(solution.rate, equal_nan=True) and bool(met.any())
    streams = solution.streams[solution.feasible].double().mean().item()
    row = partial(_row, numbers, counted=constrained)
    rows = [
        row(name, rates, met, solution.transmit_power)
        | {"streams": f"{streams:.2f}" * bool(met.any()), "time": f"{seconds:.2f} s"}
    ]
    if "model" not in solution.config["solved_with"]:
        rows[0]["converged"] = f"{int(solution.converged.sum())}/{len(rates)}"
    if solution.user_rates.shape[-1] > 1:
        rows += [_row(numbers, f"  user {n}", own, met) for n, own in enumerate(solution.user_rates.unbind(-1), 1)]
    rows += [row("no surface", *direct), row("gain", rates - direct.rate, met & direct.feasible)]
    rate, margin = over_realisations(rates, met, numbers)
    metrics = {} if is_rate else {"value": solution.value.flatten()[met].mean().item()}
    metrics |= {"rate": rate, "margin95": margin, "streams": streams}
    metrics |= {"converged": solution.converged.double().mean().item(), "seconds": seconds}
    watts = solution.transmit_power.flatten()[met].double().mean().item()
    metrics |= {"infeasible": int((~met).sum()), "transmit_power": watts} if constrained else {}
    if solution.bound is not None:
        gaps = solution.bound - solution.rate
        rows += [row("upper bound", solution.bound, met), row("gap to the bound", gaps, met)]
        metrics["gap_to_bound"] = gaps.mean().item()
    if circuit is not None:
        built = circuit.feasible
        rows += [
            row("circuit", circuit.rate, built, circuit.transmit_power),
            row("lost in the circuit", rates - circuit.rate, met & built),
        ]
        metrics |= {"circuit_rate": circuit.rate[built].mean().item(), "parts": circuit.siemens.shape[-1]}
    print_table(rows)
    if constrained:
        print("Each row leaves out the channels that it counts as infeasible. The result marks them in `feasible`.")
    if constrained and met.any():
        print(f"The mean transmit power is {watts:.4g} W ({dbm(watts):.2f} dBm).")
    if not is_rate and met.any():
        print(f"The objective's mean value is {number(metrics['value'])}.")
    if circuit is not None:
        loss = number(circuit.fragility.mean().item())
        parts = f"parts, and the largest is {circuit.largest.max():.3g} S"
        if circuit.part is not None:
            parts = f"varactors of {circuit.part.resistance:g} ohms, tuned for {in_gigahertz(circuit.frequency)}"
        print(
            f"The {circuit.topology} of width {circuit.width} has {metrics['parts']} {parts}. Errors of 1% in them "
            f"cost {loss} {'bit/s/Hz' if is_rate else 'in the value'}."
        )
    return metrics
