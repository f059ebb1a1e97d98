"""What `torchbdris solve` prints."""

import math
from typing import Any

from torch import Tensor

from torchbdris.architectures import Architecture, Groups
from torchbdris.cli.display import number, print_table
from torchbdris.data.channel import Channel
from torchbdris.data.solution import Solution
from torchbdris.data.units import in_gigahertz
from torchbdris.hardware.circuit import Circuit
from torchbdris.studies.measure import mean_and_margin


def surface_in_words(channel: Channel, architecture: Architecture | None, method: Any = None) -> str:
    kind = "no surface" if method == "none" else (architecture or Groups())._for(channel.surfaces)._in_words()
    coupled = ", coupled" * (channel.coupling is not None) + ", with bounces" * bool(channel.between)
    return f"M={'+'.join(map(str, channel.surfaces))}, {kind}{coupled}"


def _row(label: str, values: Tensor) -> dict[str, Any]:
    mean, margin = mean_and_margin(values.numpy())
    interval = "" if math.isnan(margin) else f"{number(mean - margin)} to {number(mean + margin)}"
    return {"": label, "mean rate (bit/s/Hz)": mean, "95% interval": interval}


def report(
    solution: Solution, direct: Tensor, circuit: Circuit | None, name: str, seconds: float, is_rate: bool
) -> dict[str, float]:
    """Print the table, and return the metrics. The first is the one that a sweep maximises.

    Args:
        direct: the rates without a surface.
        is_rate: whether the objective is the rate.
    """
    rates, streams = solution.rate.flatten(), solution.streams.double().mean().item()
    rows = [_row(name, rates) | {"streams": f"{streams:.2f}", "time": f"{seconds:.2f} s"}]
    if "model" not in solution.config["solved_with"]:
        rows[0]["converged"] = f"{int(solution.converged.sum())}/{len(rates)}"
    if solution.user_rates.shape[-1] > 1:
        rows += [_row(f"  user {index + 1}", own) for index, own in enumerate(solution.user_rates.unbind(-1))]
    rows += [_row("no surface", direct), _row("gain", rates - direct)]
    rate, margin = mean_and_margin(rates.numpy())
    metrics = {} if is_rate else {"value": solution.value.mean().item()}
    metrics |= {"rate": rate, "margin95": margin, "streams": streams}
    metrics |= {"converged": solution.converged.double().mean().item(), "seconds": seconds}
    if solution.bound is not None:
        rows += [_row("upper bound", solution.bound), _row("gap to the bound", solution.bound - solution.rate)]
        metrics["gap_to_bound"] = (solution.bound - solution.rate).mean().item()
    if circuit is not None:
        rows += [_row("circuit", circuit.rate), _row("lost in the circuit", rates - circuit.rate)]
        metrics |= {"circuit_rate": circuit.rate.mean().item(), "parts": circuit.siemens.shape[-1]}
    print_table(rows)
    if not is_rate:
        print(f"The objective's mean value is {number(metrics['value'])}.")
    if circuit is not None:
        loss = number(circuit.fragility.mean().item())
        parts = f"parts, and the largest is {circuit.largest.max():.3g} S"
        if circuit.part is not None:
            parts = f"varactors of {circuit.part.resistance:g} ohms, tuned for {in_gigahertz(circuit.frequency)}"
        print(
            f"The {circuit.topology} of width {circuit.width} has {metrics['parts']} {parts}. Errors of 1% in them "
            f"cost {loss} bit/s/Hz."
        )
    return metrics
