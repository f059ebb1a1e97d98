"""A surface as a Touchstone file, for circuit simulators."""

import os
from typing import Any

import numpy as np
import torch

from torchbdris.data.checks import as_hertz, check_impedance
from torchbdris.data.solution import Solution
from torchbdris.data.units import USUAL_FREQUENCY
from torchbdris.io.safety import atomic, check_writable


def scikit_rf() -> Any:
    try:
        import skrf
    except ImportError:
        raise ImportError("Touchstone files need scikit-rf: install the `touchstone` extra of torchbdris") from None
    return skrf


def save_touchstone(
    solution: Any,
    path: str | os.PathLike[str],
    *,
    frequency: Any = None,
    impedance: float | str | None = None,
    overwrite: bool = False,
) -> None:
    """Write the `theta` of one channel's solution or circuit as S-parameters, to a path that ends in `.s<M>p`.

    Args:
        frequency: in hertz; one for each subcarrier, where each has its own `theta`. By default the circuit's, or
            2.4 GHz.
        impedance: the reference impedance, in ohms. By default the circuit's, or 50.
    """
    skrf = scikit_rf()
    if solution.rate.numel() != 1:
        raise ValueError(f"a Touchstone file holds one surface, not {solution.rate.numel()}; pass solution[index]")
    if isinstance(solution, Solution):
        hertz = as_hertz(USUAL_FREQUENCY if frequency is None else frequency, "frequency", solution.rate.device)
    else:
        hertz = solution._at(frequency)
    theta = solution.theta.to(torch.complex128).numpy(force=True).reshape(-1, *solution.theta.shape[-2:])
    if len(theta) != hertz.numel():
        kind = "a surface for each subcarrier" if len(theta) > 1 else "one surface"
        raise ValueError(f"this solution has {kind}, so frequency must list {len(theta)}; got {hertz.numel()}")
    own = getattr(solution, "impedance", None)
    impedance = (own or 50.0) if impedance is None else check_impedance(impedance)
    if own not in (None, impedance):
        raise ValueError(f"the circuit's S-parameters are for {own:g} ohms, not {impedance}")
    points, first, places = np.unique(hertz.numpy(force=True).ravel(), return_index=True, return_inverse=True)
    if not np.allclose(theta[first][places], theta):
        raise ValueError("a Touchstone file holds one surface at each frequency, so the frequencies must differ")
    network = skrf.Network(frequency=skrf.Frequency.from_f(points, unit="Hz"), s=theta[first], z0=impedance)
    with atomic(check_writable(path, overwrite, [f".s{theta.shape[-1]}p"]), overwrite) as scratch:
        network.write_touchstone(scratch, form="ri", skrf_comment=False)
