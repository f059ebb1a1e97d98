"""A link through amplifying elements, which send out `K (Gᴴx + v)` for their own noise `v`.

The receivers get that noise too, and the surface has a power budget that depends on the precoder. An objective needs
to know both, so one matrix holds them beside `Heq`, and takes its place:

    [ Heq   C ]    C = I + σv² FK (FK)ᴴ      the covariance of all the noise at the receivers
    [ B     s ]    B = (KGᴴ)ᴴ KGᴴ / P        a precoder W draws the share tr(WᴴBW) of the budget P
                   s = 1 − σv² ‖K‖² / P      the share that the noise leaves
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import identity


def response(Heq: Tensor, heard: Tensor, sent: Tensor, gain: Tensor, power: float, noise: float) -> Tensor:
    """Build that matrix, `(..., Nr + Nt, Nt + Nr)`, from `FK`, `KGᴴ` in √W, and `‖K‖²`."""
    *batch, nr, nt = Heq.shape
    C = (noise * (heard @ heard.mH) + identity(Heq.mT)).expand(*batch, nr, nr)
    B = (sent.mH @ sent / power).expand(*batch, nt, nt)
    spare = (1 - gain * (noise / power))[..., None, None].to(Heq.dtype).expand(*batch, nt, nr)
    return torch.cat([torch.cat([Heq, C], -1), torch.cat([B, spare], -1)], -2)


class Response(NamedTuple):
    Heq: Tensor
    C: Tensor
    B: Tensor
    spare: Tensor

    @classmethod
    def of(cls, matrix: Tensor, nr: int) -> "Response":
        top, bottom = matrix.tensor_split([nr], -2)
        return cls(top[..., :-nr], top[..., -nr:], bottom[..., :-nr], bottom[..., 0, -1].real)

    def whitened(self, same: Tensor) -> Tensor:
        """Return `Heq` at white noise, where only the antennas that `same` pairs can be combined.

        A row of zeros stays.
        """
        L = torch.linalg.cholesky_ex(torch.where(same > 0, self.C, identity(self.C))).L
        return torch.linalg.solve_triangular(L, self.Heq, upper=False)

    def load(self, W: Tensor) -> Tensor:
        return (W.conj() * (self.B @ W)).real.sum((-2, -1))
