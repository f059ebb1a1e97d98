"""One iteration of WMMSE, as a layer."""

import torch
from torch import Tensor, nn

from torchbdris.core import zero_forcing
from torchbdris.core.autodiff import first_order
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, identity
from torchbdris.core.wmmse import least_error, weighted_error
from torchbdris.data.channel import without_surface
from torchbdris.data.checks import Array, Power, as_matrices
from torchbdris.engine.problem import BatchLayout
from torchbdris.nn.arguments import note_constructors
from torchbdris.objectives.base import Objective, innermost
from torchbdris.objectives.choice import chosen
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.networks import is_sum_rate, network_of


class WMMSEStep(nn.Module):
    """Updates the MMSE receivers, their weights and the precoder once, for a weighted sum rate.

    The new precoder keeps every transmitter's budget. If the old one did too, its sum rate is at least as high.

    Example:
        >>> Heq, W = torch.randn(5, 2, 4, dtype=torch.complex128), None  # Two users and four antennas.
        >>> for _ in range(3):
        ...     W = tb.nn.WMMSEStep()(Heq, "10dBm", "-10dBm", W)
        >>> W.shape
        torch.Size([5, 4, 2])
    """

    def __init__(self) -> None:
        super().__init__()
        note_constructors()

    def forward(
        self,
        Heq: Array,
        power: Power,
        noise: Power,
        precoder: Array | None = None,
        *,
        objective: Objective | None = None,
    ) -> Tensor:
        """The next precoder in √W, `(..., Nt, streams)`.

        Args:
            Heq: the link, `(..., Nr, Nt)`.
            power: in watts, or as text such as `"20dBm"`. Broadcasts against the batch.
            noise: the noise power per receive antenna, likewise.
            precoder: the current one, in √W. By default it is regularised zero forcing for a downlink, and else gives
                each antenna a stream of its own.
            objective: any that `method="wmmse"` serves. By default `Downlink()`, in which each row is a user.
        """
        objective = Downlink() if objective is None else chosen(objective)
        if not is_sum_rate(objective):
            raise ValueError(
                "WMMSE maximises a weighted sum rate, with linear precoding and one budget for each transmitter, and "
                f"cannot serve {objective}"
            )
        Heq = as_matrices(Heq, "Heq")
        layout = BatchLayout(without_surface(Heq), power, noise, objective)
        shape = (Heq.shape[-1], layout.objective.structure.columns(*Heq.shape[-2:]))
        if precoder is not None:
            precoder = as_matrices(precoder, "precoder", Heq.device)
            if precoder.shape[-2:] != shape:
                raise ValueError(f"the precoder must be (..., {shape[0]}, {shape[1]}); got {tuple(precoder.shape)}")
            layout.include("precoder", precoder.shape[:-2])
        watts, variance, _ = layout.terms()
        H = layout.flat(Heq.to(torch.complex128), 2) * amplitude(watts / variance)
        network = network_of(objective, H)
        if precoder is None:
            W = objective.feasible(_first_precoder(H, objective) * network.sent)
        else:
            W = layout.flat(precoder.to(H.dtype), 2) / amplitude(watts.clamp_min(TINY))
        updated = least_error(*weighted_error(H, W, network), network) * amplitude(watts)
        return first_order(updated.reshape(*layout.whole, *shape).to(Heq.dtype), H, W)


def _first_precoder(H: Tensor, objective: Objective) -> Tensor:
    if isinstance(innermost(objective), Downlink):
        return zero_forcing.precoder(H, H.shape[-2])
    return identity(H).expand(*H.shape[:-2], -1, -1)
