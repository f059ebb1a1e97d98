"""A surface as a Touchstone file, for circuit simulators."""

import os
from typing import Any

import torch

from torchbdris.data.checks import check_impedance
from torchbdris.data.units import hertz
from torchbdris.io.safety import atomic, check_writable


def save_touchstone(
    solution: Any,
    path: str | os.PathLike[str],
    *,
    frequency: float | str = 2.4e9,
    impedance: float | str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the `theta` of one channel's solution or circuit as S-parameters, to a path that ends in `.s<M>p`.

    Args:
        frequency: the one frequency point, in hertz.
        impedance: the reference impedance, in ohms. By default the circuit's, or 50.
    """
    try:
        import skrf
    except ImportError:
        raise ImportError("Touchstone export needs scikit-rf: install the `touchstone` extra of torchbdris") from None
    if solution.rate.numel() != 1:
        raise ValueError(f"a Touchstone file holds one surface, not {solution.rate.numel()}; pass solution[index]")
    if solution.theta.shape[:-2].numel() != 1:
        raise ValueError("this solution has a surface for each subcarrier, and the file holds one frequency")
    own = getattr(solution, "impedance", None)
    impedance = (own or 50.0) if impedance is None else check_impedance(impedance)
    if own not in (None, impedance):
        raise ValueError(f"the circuit's S-parameters are for {own:g} ohms, not {impedance}")
    ports = solution.theta.shape[-1]
    network = skrf.Network(
        frequency=skrf.Frequency.from_f([hertz(frequency, "frequency")], unit="Hz"),
        s=solution.theta.to(torch.complex128).numpy(force=True).reshape(1, ports, ports),
        z0=impedance,
    )
    with atomic(check_writable(path, overwrite, [f".s{ports}p"]), overwrite) as scratch:
        network.write_touchstone(scratch, form="ri", skrf_comment=False)
