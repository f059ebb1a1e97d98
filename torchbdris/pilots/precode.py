"""The function `precode`, which finds the precoder for a link that was measured."""

import dataclasses

import torch

from torchbdris.data.channel import without_surface
from torchbdris.data.checks import Power
from torchbdris.data.solution import Solution, channel_fields, surface_fields
from torchbdris.data.sounding import Sounding, as_surface, check_sounding
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import objective_for
from torchbdris.solvers.assess import assess_quietly
from torchbdris.solvers.problem import Problem


def precode(sounding: Sounding, power: Power, noise: Power, *, objective: Objective | None = None) -> Solution:
    """Return a `Solution` with the best pattern of a sounding, and the best precoder for what was received.

    A precoder from an estimated channel cannot null interference. So with several users, sound the designed surface
    itself as one last pattern, and pass that sounding here.

    Args:
        sounding: with any batch axes, and one or more patterns.
        power: that of the data, in watts or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        objective: one of `tb.objectives`. By default the sum rate of the sounding's users.

    The rates are those on the measurement. `tb.assess` gives the true ones.

    Example:
        >>> sounding = tb.sound(tb.Scenario(elements=8).sample(2), 4, "0dBm", "-101dBm")
        >>> tb.precode(sounding, "0dBm", "-101dBm").precoder.shape
        torch.Size([2, 4, 4])
    """
    objective, received = objective_for(check_sounding(sounding)._system, objective), sounding.received
    problem = Problem.of(without_surface(received[..., 0, :, :]), power, noise, objective)
    heard = received.expand(*problem.whole, -1, -1, -1).movedim(-3, 0).squeeze(0)
    each = assess_quietly(without_surface(heard), power, noise, heard.new_zeros(1, 1), objective)
    each = each if sounding.pilots > 1 else each[None]
    best, places = (
        each.value.nan_to_num(-torch.inf).argmax(0),
        (torch.arange(n, device=heard.device) for n in problem.batch),
    )
    index = torch.meshgrid(*places, indexing="ij") if problem.batch else ()
    patterns = sounding._patterns.expand(*problem.whole, -1, -1, -1)
    if problem.samples:
        if sounding._patterns.shape[-4:-3].numel() > 1:
            raise ValueError(f"each subcarrier was sounded with patterns of its own, but {objective} needs one for all")
        patterns = patterns[..., 0, :, :, :]
    fields = surface_fields(as_surface(patterns[(*index, best)]))
    fields |= channel_fields(sounding._blank, problem.whole) | {"estimated": True, "users": sounding.users}
    return dataclasses.replace(each[(best, *index)], **fields)
