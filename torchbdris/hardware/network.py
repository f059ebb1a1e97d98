"""A link through a network of susceptances, in units of the reference admittance."""

from typing import NamedTuple

from torch import Tensor

from torchbdris.core.linalg import diagonal, energy, left_divide
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.base import Objective


def admittance(B: Tensor) -> Tensor:
    """`I + jB`. With `N` its inverse, `Θ = 2N − I`."""
    matrix = B * 1j
    diagonal(matrix).add_(1)
    return matrix


class Network(NamedTuple):
    """N candidate circuits, at unit power and noise.

    Attributes:
        parts: `Z₀b`, `(N, parts)`.
        X: the objective's variables for the transmitter.
        direct: `H`, `(N, Nr, Nt)`, or `(N, K, Nr, Nt)` where K channels share the circuit.
        columns: `[Fᵀ | Gᴴ]`, `(N, M, K (Nr + Nt))`.
        unit: the value's derivative in the logarithm of the power, which sets the scale of any objective, `(N,)`.
    """

    parts: Tensor
    X: Tensor
    direct: Tensor
    columns: Tensor
    tensors: tuple[Tensor, ...]
    unit: Tensor

    def sides(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows like those of `columns`, as `(N, n, Nr)` and `(N, n, Nt)`, or with K after N."""
        *samples, nr, _ = self.direct.shape[1:]
        left, right = rows.tensor_split([nr * (samples[0] if samples else 1)], 2)
        if samples:
            left, right = (side.unflatten(2, (samples[0], -1)).transpose(1, 2) for side in (left, right))
        return left, right

    def size(self, objective: Objective) -> Tensor:
        """The squared norm of the transmitter's variables, which scales their steps."""
        return energy(objective._moving(self.direct, self.X))

    def voltages(self, wiring: Wiring) -> Tensor:
        """`N columns`."""
        return left_divide(admittance(wiring.matrix(self.parts)), self.columns)

    def equivalent(self, voltages: Tensor) -> Tensor:
        return self.direct + self.sides(self.columns)[0].mT @ self.sides(2 * voltages - self.columns)[1]
