"""The coupling of a row of half-wave dipoles that stand side by side."""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
import torch

from torchbdris.core.linalg import identity
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.scenarios.geometry import root

# In ohms: the wave impedance over 4π, each dipole's loss, and the reference. The spacing is in wavelengths.
_WAVE, _LOSS, _REFERENCE, _SPACING = 30.0, 2.0, 50.0, 0.25


def impedances(elements: int, spacing: float) -> np.ndarray:
    """Return the impedances in ohms, `(M, M)`, by the induced-EMF method (Balanis, "Antenna Theory", chapter 8)."""
    distances = 2 * np.pi * spacing * np.arange(1, elements)
    diagonals = np.hypot(distances, np.pi)
    sines, cosines = scipy.special.sici([distances, diagonals + np.pi, diagonals - np.pi])
    sine, cosine = scipy.special.sici(2 * np.pi)
    own = np.euler_gamma + np.log(2 * np.pi) - cosine + 1j * sine
    row = _WAVE * np.append(own, [2, -1, -1] @ (cosines - 1j * sines))
    return scipy.linalg.toeplitz(row, row)


class Row(NamedTuple):
    """Resonant dipoles with some loss. Each field is `(M, M)`.

    Attributes:
        coupling: `S`.
        root: of the correlation that scattering from all directions has at the open circuits. That is the radiation
            resistance, without the loss, which receives nothing.
        to_ports: from a link at the open circuits to one at the ports, scaled so that a lone matched dipole keeps it.
    """

    coupling: np.ndarray
    root: np.ndarray
    to_ports: np.ndarray


@functools.lru_cache(maxsize=1)
def row(elements: int, spacing: float) -> Row:
    require_memory(8 * elements**2 * COMPLEX_BYTES, f"the coupling of {elements} elements")
    Z, I = impedances(elements, spacing), np.eye(elements)
    radiation = Z[0, 0].real
    correlation = torch.from_numpy(Z.real / radiation)
    Z += (_LOSS - 1j * Z[0, 0].imag) * I
    S = np.linalg.solve(Z + _REFERENCE * I, Z - _REFERENCE * I)
    S = (S + S.T) / 2
    # I − S = 2Z₀ (Z + Z₀I)⁻¹.
    return Row(S, root(correlation).numpy(), np.sqrt(radiation / _REFERENCE) * (I - S))


def coupled(channel: Channel, strength: float) -> Channel:
    """Return `channel` on resonant dipoles a quarter wavelength apart, with their `S` scaled to the norm `strength`.

    The links are scaled by `√(I − SᴴS)`, the share of a wave at the ports that is radiated, so that the coupling makes
    no power from nowhere.
    """
    S = torch.from_numpy(row(channel.elements, _SPACING).coupling)
    S = S * (strength / torch.linalg.matrix_norm(S, 2))
    radiated = root(identity(S) - S.mH @ S)
    return Channel(channel.H, product(channel.F, radiated), product(channel.G, radiated.conj()), S)
