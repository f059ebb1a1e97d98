"""A scenario with several surfaces: each is drawn as a scenario of its own, and then the links between them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_list
from torchbdris.data.coupling import check_pair, check_surfaces, most_bounces
from torchbdris.scenarios.geometry import check_direction, check_position
from torchbdris.scenarios.transmitters import Draw

KEYS = ("surface_positions", "surface_normals", "surfaces", "between")
# Keeps these draws apart from those of any other seed.
_STREAM = 2**20 + 2


def checked_keys(scenario: Any) -> dict[str, Any]:
    """The `KEYS` that were given, as tuples."""
    given = {name: value for name in KEYS if (value := getattr(scenario, name)) is not None}
    if "surface_positions" not in given:
        for name in given:
            raise ValueError(f"{name} is for several surfaces, so it needs surface_positions")
        return {}
    places = check_list(given["surface_positions"], "surface_positions", "[[5, 2, 5], [50, 5, 5]]")
    given["surface_positions"] = tuple(check_position(place, "each of surface_positions") for place in places)
    usual = tuple(getattr(type(scenario), f"surface_{axis}") for axis in "xyz")
    if tuple(scenario._centre().tolist()) not in (usual, given["surface_positions"][0]):
        raise ValueError(
            "surface_positions places every surface, so surface_x, surface_y and surface_z cannot move one"
        )
    if scenario.coupling:
        raise ValueError("a scenario's coupling is that of one surface, so it cannot go with surface_positions")
    if "surface_normals" in given:
        normals = check_list(given["surface_normals"], "surface_normals", "[[1, 0, 0], [0, -1, 0]]")
        given["surface_normals"] = tuple(check_direction(normal, "each of surface_normals") for normal in normals)
    if "surfaces" in given:
        given["surfaces"] = check_surfaces(given["surfaces"], scenario.elements)
    elif scenario.elements % len(places):
        raise ValueError(
            f"elements={scenario.elements} do not split evenly among {len(places)} surfaces; give surfaces"
        )
    for name in given.keys() & {"surface_normals", "surfaces"}:
        if len(given[name]) != len(places):
            raise ValueError(f"there are {len(given[name])} {name} for {len(places)} surface_positions")
    if "between" in given:
        pairs = [] if given["between"] in ([], ()) else check_list(given["between"], "between", "[[1, 0]]")
        given["between"] = tuple(dict.fromkeys(check_pair(pair, len(places)) for pair in pairs))
        most_bounces(given["between"])
    return given


def each_surface(scenario: Any) -> list[Any]:
    """The scenario with each of its surfaces alone."""
    if (places := scenario.surface_positions) is None:
        return [scenario]
    sizes = scenario.surfaces or [scenario.elements // len(places)] * len(places)
    normals = scenario.surface_normals or [scenario.surface_normal] * len(places)
    alone = dict.fromkeys(KEYS)
    return [
        replace(scenario, **alone, elements=size, surface_x=x, surface_y=y, surface_z=z, surface_normal=normal)
        for size, (x, y, z), normal in zip(sizes, places, normals, strict=True)
    ]


def pairs_of(scenario: Any) -> Sequence[tuple[int, int]]:
    """Return the links `(to, from)`. By default each surface reaches all the later ones."""
    if scenario.between is not None:
        return scenario.between
    return [(later, earlier) for earlier, later in combinations(range(len(scenario.surface_positions or ())), 2)]


def sample(
    scenario: Any,
    seed: Sequence[int],
    draw: Draw,
    columns: Callable[[Any], int],
    links: Callable[[Any, list[Tensor]], Channel],
    bounce: Callable[[Any, Any, Tensor], Tensor],
) -> Channel:
    """Return all the surfaces in one channel. The first one's draws give the direct link and the users' places.

    Args:
        draw: the `fading` of one surface's scenario, for a seed and a number of columns.
        columns: how many columns of fading `links` needs for such a scenario.
        links: its channel, from that.
        bounce: the link to one surface from another, from a fading of that shape.
    """
    first, *others = surfaces = each_surface(scenario)
    draws = draw(first, seed, columns(first))
    channels = [links(first, draws)]
    if not others:
        return channels[0]
    for index, each in enumerate(others, 1):
        channels.append(links(each, [*draw(each, (*seed, _STREAM, index), columns(each))[:3], draws[3]]))
    between = {}
    for i, j in pairs_of(scenario):
        # Surface j fades toward surface i as a transmitter of its size would.
        like = replace(surfaces[i], tx_antennas=surfaces[j].elements, rx_antennas=1, users=1, user_positions=None)
        between[i, j] = bounce(surfaces[i], surfaces[j], draw(like, (*seed, _STREAM, i, j), like.elements)[2].mH)
    F, G = (torch.cat([getattr(channel, name) for channel in channels], -1) for name in "FG")
    sizes = [each.elements for each in surfaces]
    return Channel(channels[0].H, F, G, frequencies=channels[0].frequencies, surfaces=sizes, between=between)
