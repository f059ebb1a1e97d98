"""The least of some positive numbers, and a smooth stand-in that a search can make exact."""

import torch
from torch import Tensor

# Below this, a number counts as zero.
FLOOR = 1e-30
# A search can hold three minima at once.
USERS, ANTENNAS, AMPLIFIERS = 0, 1, 2
_SHARPNESS, _SHARPENING, _SHARPEST = 20.0, 3.0, 1e5
# In a logarithm. A number that is far from the least keeps this weight, so that it can come back.
_LIGHTEST = -12.0


class Minimum:
    exact = True

    def __call__(self, values: Tensor, which: int) -> tuple[Tensor, Tensor]:
        """The least of `values` `(N, n)`, and its derivative in them."""
        least = values.amin(-1)
        lowest = (values == least[:, None]).to(values.dtype)
        return least, lowest / lowest.sum(-1, keepdim=True)


class SoftMinimum(Minimum):
    """The power mean `(Σ λₖ xₖ^−β)^(−1/β)`, which is never below the least, whatever the unit of `x`.

    This is the exponential method of multipliers. At an optimum of the mean, each term's share of the sum estimates
    that number's Lagrange multiplier. With those as the next `λ`, the optimum tends to that of the true minimum.

    Args:
        state: complex, `(N, n + 1)`: `log λ` up to a constant, with one minimum at the start of the real part, and
            one at each end of the imaginary. The real part ends in how often it has been tightened. It begins as zeros.
    """

    exact = False

    def __init__(self, state: Tensor) -> None:
        self._weights, self._rounds = [state.real, state.imag], state.real[:, -1:]
        self._sharpness = (_SHARPNESS * _SHARPENING**self._rounds).clamp_max(_SHARPEST)
        self._shares: dict[int, Tensor] = {}

    def __call__(self, values: Tensor, which: int) -> tuple[Tensor, Tensor]:
        floored, sharpness = values.clamp_min(FLOOR), self._sharpness.clone()
        part, columns = _place(which, values)
        terms = self._weights[part][:, columns].log_softmax(-1) - sharpness * floored.log()
        total = terms.logsumexp(-1, keepdim=True)
        least, shares = (-total / sharpness).exp(), terms - total
        self._shares[which] = shares.detach()
        return least.flatten(), (shares.exp() * least / floored) * (values > FLOOR)

    def tightened(self) -> Tensor:
        """The next state, from the values that it was last called with."""
        state = [part.clone() for part in self._weights]
        for which, shares in self._shares.items():
            part, columns = _place(which, shares)
            state[part][:, columns] = shares.clamp_min(_LIGHTEST)
        state[0][:, -1] += 1
        return torch.complex(*state)


def _place(which: int, values: Tensor) -> tuple[int, slice]:
    count = values.shape[-1]
    return int(which != USERS), slice(-count, None) if which == AMPLIFIERS else slice(count)
