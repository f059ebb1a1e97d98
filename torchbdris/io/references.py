"""From a file's network parameters to the S-parameters for 50 Ω that everything else works with."""

import warnings
from typing import NamedTuple

import numpy as np

from torchbdris.data.units import USUAL_IMPEDANCE

# With six digits, the angle of an entry in degrees or its size in decibels is off by up to this share.
_ROUNDING = 1e-5
# The least that is taken off a gain which rounding has raised to 1. Six digits resolve no smaller loss.
_LEAST_LOSS = 1e-6
# `Channel` accepts every gain below this.
_PASSIVE = 1 - 2e-10


class References(NamedTuple):
    """The reference impedances `(..., ports)` of a file, and whether its waves are `power`, `pseudo` or `traveling`."""

    impedances: np.ndarray
    waves: str = "power"

    @property
    def are_usual(self) -> bool:
        return bool((self.impedances == USUAL_IMPEDANCE).all())

    @property
    def usable(self) -> np.ndarray:
        """Which of them define waves that carry power. That of a waveguide below its cut-off is imaginary."""
        return np.isfinite(self.impedances) & (self.impedances.real > 0)

    def at(self, index: np.ndarray | slice) -> "References":
        """Return those at some of the frequencies."""
        return self._replace(impedances=self.impedances[index])

    def __str__(self) -> str:
        ends = self.impedances.real.min(), self.impedances.real.max()
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in ends)) + " ohms"

    def _mixing(self) -> list[np.ndarray]:
        """Return `p, q, r, s` as rows: for the waves `a` in and `b` out at 50 Ω, the file's are `pa + qb` and `ra +
        sb`.
        """
        z, root = self.impedances[..., None, :], USUAL_IMPEDANCE**0.5
        # The incoming wave is k (v + z i), and the outgoing one k (v − z i), with z* for power waves.
        k = {"traveling": z**-0.5, "pseudo": z.real**0.5 / abs(z), "power": z.real**-0.5}[self.waves] / 2
        back = z.conj() if self.waves == "power" else z
        return [k * (root + each / root) for each in (z, -z, -back, back)]

    def scattering(self, S: np.ndarray) -> np.ndarray:
        """Return `S` for 50 Ω."""
        (p, q, r, s), I = self._mixing(), np.eye(S.shape[-1])
        return S if self.are_usual else np.linalg.solve(I * s - S * q, S * p - I * r)

    def links(self, S: np.ndarray, H: np.ndarray, F: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `H`, `F` and `G` for 50 Ω at the surface, from those for these references. `S` is for 50 Ω already."""
        (p, q, r, s), I = self._mixing(), np.eye(S.shape[-1])
        # With nothing sent in at 50 Ω, the file's waves are qb and sb. This inverts the equation that ties them.
        Gh = ((I * p + S * q) / (p * s - q * r)) @ G.conj().swapaxes(-1, -2)
        return H + (F * q) @ Gh, F * p + (F * q) @ S, Gh.conj().swapaxes(-1, -2)


def from_immittances(kind: str, X: np.ndarray) -> np.ndarray:
    """The S-parameters for 50 Ω of impedances `Z`, in ohms, or admittances `Y`, in siemens."""
    I = np.eye(X.shape[-1])
    A, B = (I, X) if kind == "Z" else (X, I)
    return np.linalg.solve(B + USUAL_IMPEDANCE * A, B - USUAL_IMPEDANCE * A)


def made_passive(S: np.ndarray, source: object) -> np.ndarray:
    """Return `S`, less any gain that rounding to six digits explains. A larger gain stays, for `Channel` to refuse."""
    if not np.isfinite(S).all():
        return S
    gains, ports = np.linalg.norm(S, 2, axis=(-2, -1), keepdims=True), S.shape[-1]
    if not _PASSIVE < gains.max() < 1 + _ROUNDING * (ports**0.5 + ports / 10):
        return S
    # The excess shows how large the errors are. A mode that seems to lose less than that would turn them into gain.
    limits = 1 - np.maximum(2 * (gains - 1), _LEAST_LOSS)
    U, values, Vh = np.linalg.svd(S)
    warnings.warn(
        f"the coupling in {source} has a largest singular value of {gains.max():.8f}, which rounding explains. It was "
        f"lowered to {limits.min():.8f}. A design that relies on such nearly lossless modes needs more digits",
        stacklevel=2,
    )
    return np.where(gains > _PASSIVE, (U * np.minimum(values[..., None, :], limits)) @ Vh, S)
