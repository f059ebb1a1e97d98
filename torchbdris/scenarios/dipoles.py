"""The coupling of a row of half-wave dipoles that stand side by side."""

import numpy as np
import scipy  # Its submodules load on first use.
import torch

from torchbdris.core.linalg import eigh, identity
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.memory import COMPLEX_BYTES, require_memory

# In ohms: the wave impedance over 4π, each dipole's loss, and the reference. The spacing is in wavelengths.
_WAVE, _LOSS, _REFERENCE, _SPACING = 30.0, 2.0, 50.0, 0.25


def impedances(elements: int, spacing: float) -> np.ndarray:
    """In ohms, `(M, M)`, by the induced-EMF method (Balanis, "Antenna Theory", chapter 8)."""
    distances = 2 * np.pi * spacing * np.arange(1, elements)
    diagonals = np.hypot(distances, np.pi)
    sines, cosines = scipy.special.sici([distances, diagonals + np.pi, diagonals - np.pi])
    sine, cosine = scipy.special.sici(2 * np.pi)
    own = np.euler_gamma + np.log(2 * np.pi) - cosine + 1j * sine
    row = _WAVE * np.append(own, [2, -1, -1] @ (cosines - 1j * sines))
    return scipy.linalg.toeplitz(row, row)


def coupled(channel: Channel, strength: float) -> Channel:
    """`channel` on resonant dipoles a quarter wavelength apart, with their `S` scaled to the norm `strength`.

    The links are scaled by `√(I − SᴴS)`, the share of a wave at the ports that is radiated, so that the coupling makes
    no power from nowhere.
    """
    require_memory(8 * channel.elements**2 * COMPLEX_BYTES, f"the coupling of {channel.elements} elements")
    Z, I = impedances(channel.elements, _SPACING), np.eye(channel.elements)
    Z += (_LOSS - 1j * Z[0, 0].imag) * I
    S = torch.from_numpy(np.linalg.solve(Z + _REFERENCE * I, Z - _REFERENCE * I))
    S = (S + S.mT) * (strength / 2 / torch.linalg.matrix_norm(S, 2))
    shares, modes = eigh(identity(S) - S.mH @ S)
    root = (modes * shares.sqrt()) @ modes.mH
    return Channel(channel.H, product(channel.F, root), product(channel.G, root.conj()), S)
