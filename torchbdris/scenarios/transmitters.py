"""A scenario with several transmitters: each is drawn as a scenario of its own, with the same users and surfaces."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import check_list
from torchbdris.scenarios.geometry import check_position

Draw = Callable[[Any, Sequence[int], int], list[Tensor]]

# Keeps these draws apart from those of any other seed.
_STREAM = 2**20 + 3


def checked_positions(scenario: Any) -> tuple[tuple[float, ...], ...] | None:
    if scenario.tx_positions is None:
        return None
    given = check_list(scenario.tx_positions, "tx_positions", "[[0, 0, 1.5], [100, 0, 1.5]]")
    places = tuple(check_position(place, "each of tx_positions") for place in given)
    if scenario.tx_position not in (type(scenario).tx_position, places[0]):
        raise ValueError("tx_positions places every transmitter, so tx_position cannot move one")
    return places


def transmitter_positions(scenario: Any) -> Sequence[Sequence[float]]:
    return scenario.tx_positions or [scenario.tx_position]


def each_transmitter(scenario: Any) -> list[Any]:
    """The scenario with each of its transmitters alone."""
    if scenario.tx_positions is None:
        return [scenario]
    return [replace(scenario, tx_positions=None, tx_position=place) for place in scenario.tx_positions]


def sample(scenario: Any, draw: Draw, alone: Callable[[Any, Draw], Channel]) -> Channel:
    """Return all the transmitters in one channel, as consecutive antennas.

    The first is as it would be without the others.

    Args:
        draw: the `fading` of one surface's scenario, for a seed and a number of columns.
        alone: the channel of a scenario with one transmitter, from such a function.
    """

    def draws_of(index: int) -> Draw:
        def own(each: Any, seed: Sequence[int], columns: int) -> list[Tensor]:
            (_, F, _, places), (H, _, G, _) = draw(each, seed, columns), draw(each, (*seed, _STREAM, index), columns)
            return [H, F, G, places]

        return own if index else draw

    first, *others = parts = [alone(each, draws_of(index)) for index, each in enumerate(each_transmitter(scenario))]
    if not others:
        return first
    return with_links(first, torch.cat([x.H for x in parts], -1), first.F, torch.cat([x.G for x in parts], -2))
