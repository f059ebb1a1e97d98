"""A link through a network of parts, in units of the reference admittance.

With `Y` the network's admittance and `P = (I + S)⁻¹`, the link is `H − FPGᴴ + 2 FP (2P − I + Y)⁻¹ PGᴴ`. So a coupling
only changes the columns and what the parts are added to.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.coupling import UnloadedLink, for_each_sample
from torchbdris.core.linalg import energy, identity, inverted, left_divide
from torchbdris.core.surface import product
from torchbdris.hardware import nodal
from torchbdris.hardware.parts import Ideal
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.formulations import Formulation


class Network(NamedTuple):
    """N candidate circuits, at unit power and noise. K channels share each, or K = 1.

    Attributes:
        parts: their values, `(N, parts)`.
        frequencies: `(N, K or 1)`.
        direct: `H − FPGᴴ`, `(N, Nr, Nt)`, or `(N, K, Nr, Nt)` for a shared objective.
        columns: `[(FP)ᵀ | PGᴴ]`, `(N, K, M, Nr + Nt)`.
        mutual: `2P − I`, the admittance of coupled elements, `(N, K or 1, M, M)`.
        X: the objective's variables for the transmitter.
        unit: the value's derivative in the logarithm of the power, which sets the scale of any objective, `(N,)`.
    """

    wiring: Wiring
    kind: Ideal
    objective: Formulation
    parts: Tensor
    frequencies: Tensor
    direct: Tensor
    columns: Tensor
    mutual: Tensor | None
    X: Tensor
    tensors: tuple[Tensor, ...]
    unit: Tensor

    @staticmethod
    def link(unloaded: UnloadedLink) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return `direct`, `columns` and `mutual`."""
        Ft, Gh = unloaded.sides()
        if unloaded.S is None:
            return unloaded.plus(-Gh), unloaded.columns, None
        P = inverted(identity(unloaded.S) + unloaded.S)
        Gh, mutual = product(P, Gh), 2 * P - identity(P)
        return unloaded.plus(-Gh), torch.cat([product(P.mT, Ft), Gh], -1), mutual.expand(len(Gh), -1, -1, -1)

    def sides(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The receiver's and the transmitter's part of rows like those of `columns`."""
        nr = self.direct.shape[-2]
        return rows[..., :nr], rows[..., nr:]

    def size(self) -> Tensor:
        """The squared norm of the transmitter's variables, which scales their steps."""
        return energy(self.objective.moving(self.direct, self.X))

    def admittances(self) -> Tensor:
        return self.kind.admittances(self.parts, self.frequencies)

    def voltages(self) -> Tensor:
        """Return the voltages at the elements when each antenna sends, like `columns`."""
        y = self.admittances()
        if self.mutual is None:
            return for_each_sample(partial(nodal.voltages, self.wiring), y, self.columns)
        A = self.mutual + self.wiring.matrix(y.flatten(0, 1)).unflatten(0, y.shape[:2])
        sides = zip((A.mT, A), self.sides(self.columns), strict=True)
        return torch.cat([for_each_sample(left_divide, *side) for side in sides], -1)

    def equivalent(self, voltages: Tensor | None = None) -> Tensor:
        _, right = self.sides(self.voltages() if voltages is None else voltages)
        return self.direct + 2 * (self.sides(self.columns)[0].mT @ right).view_as(self.direct)

    def value(self) -> Tensor:
        """Return the value of the circuits in nats."""
        return self.objective.gradients(self.equivalent(), self.X, *self.tensors).value

    def unpenalised_value(self) -> Tensor:
        """Return the value without the penalty on any constraints."""
        if not self.objective.structure.constrained:
            return self.value()
        Heq = self.equivalent()
        return NATS_PER_BIT * self.objective.value(Heq, self.objective.precoder(Heq, self.X), *self.tensors)
