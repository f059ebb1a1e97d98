"""A channel that has changed since it was measured, as a layer."""

from collections.abc import Sequence

import torch
from torch import nn

from torchbdris.data.channel import Channel
from torchbdris.nn.arguments import note_constructors
from torchbdris.scenarios.estimation import aged, check_correlations


class ChannelAgeing(nn.Module):
    """A layer that returns a `Channel` a moment later, by the Gauss-Markov model.

    Each link `X` becomes `ρX + √(1 − ρ²) E`, so the line of sight ages too.

    `E` is white and Gaussian, with the mean entry power of `X`. It is drawn from torch's generator on every call, in
    evaluation mode too. The result is marked as `aged`, so `tb.assess` scores a solution on it with that solution's own
    precoder.

    Args:
        correlation: `ρ`, from -1 to 1; or three of them, for `H`, `F` and `G`. Under Jakes' model it is
            `J₀(2π · Doppler shift · delay)`.

    Example:
        >>> tb.nn.ChannelAgeing([0.9, 0.9, 1])(tb.Scenario(elements=8).sample(2)).F.shape  # Only the receiver moves.
        torch.Size([2, 4, 8])
    """

    def __init__(self, correlation: float | Sequence[float]) -> None:
        super().__init__()
        self.correlation = check_correlations(correlation, "correlation")
        note_constructors()

    def forward(self, channel: Channel) -> Channel:
        return aged(channel, self.correlation, torch.randn_like)

    def extra_repr(self) -> str:
        return f"correlation={self.correlation}"
