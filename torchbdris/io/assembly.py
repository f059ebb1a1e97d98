"""From the arrays of a reading to one `Channel`, with the users and the transmitters stacked."""

from typing import Any

import numpy as np
import torch

from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import as_matrices
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.io.axes import ChannelAxes, LinkAxes

# How far from rank one the rounding of single precision can leave a matrix.
_RANK_ONE = 1e-5


def assembled(labels: list[str], arrays: list[np.ndarray], chosen: ChannelAxes, uplink: bool) -> Channel:
    """The users share one link to the surface. Each has its own rows of the others, or in an uplink its own columns."""
    links = [part.by_user(array) for part, array in zip(chosen.parts, arrays, strict=False)]
    missing = [part.stored.missing for part in chosen.parts[:2]]
    if any(missing):
        side = missing.index(False)
        cascades = [each.swapaxes(-1, -2) for each in links[1]] if side else links[0]
        # A cascade has the antennas of one end. Any users are at the other.
        uplink = uplink if chosen.users and cascades[0].shape[-2] == 1 else not side
        links[:2] = _from_cascade(labels[side], cascades, uplink)
        chosen = chosen._replace(parts=[chosen.parts[side]] * 2 + chosen.parts[2:])
        uplink &= chosen.users > 0
    else:
        if chosen.convention != "paper":
            links[1] = [each.conj().swapaxes(-1, -2) for each in links[1]]
        uplink = _is_uplink(labels, links, chosen, uplink)

    def stacked(label: str, part: LinkAxes, link: list[np.ndarray], axis: int | None) -> Any:
        whole = link[0]
        if chosen.users > 1 and axis:
            require_memory(chosen.users * whole.size * COMPLEX_BYTES, f"{label} for {chosen.users} users")
            whole = np.concatenate(link * (chosen.users // len(link)), axis)
        flat = chosen.subcarriers and not part.subcarriers
        return as_matrices(np.ascontiguousarray(whole[..., None, :, :] if flat else whole), label)

    F, G, *H = map(stacked, labels, chosen.parts, links, (None, -2, -1) if uplink else (-2, None, -2))
    users = [(G if uplink else F).shape[-2] // chosen.users] * chosen.users if chosen.users else None
    system: dict[str, Any] = {"users": users, "uplink": uplink, "subcarriers": chosen.subcarriers > 0}
    return Channel(H[0] if H else None, F, G, cascaded=any(missing), **system)


def _is_uplink(labels: list[str], links: list[list[np.ndarray]], chosen: ChannelAxes, expected: bool) -> bool:
    differ = [not all(np.array_equal(link[0], other, equal_nan=True) for other in link[1:]) for link in links[:2]]
    if all(differ):
        raise ValueError(f"{labels[0]} and {labels[1]} both differ between the users, who must share one of the two")
    has_users = [part.users > 0 for part in chosen.parts[:2]]
    return differ[1] if any(differ) else has_users[1] and (expected or not has_users[0])


def with_all_transmitters(channels: list[Channel]) -> Channel:
    first = channels[0]
    if first.uplink:
        raise ValueError(
            "with transmitter_axis the users receive, but they differ in their links from the transmitters"
        )
    H, G = torch.cat([each.H for each in channels], -1), torch.cat([each.G for each in channels], -2)
    return with_links(first, H, first.F, G)._with(transmitters=tuple(each.tx_antennas for each in channels))


def _from_cascade(label: str, cascades: list[np.ndarray], uplink: bool) -> list[list[np.ndarray]]:
    """Return each user's `F` and `G`, for each one's cascaded channel `(..., antennas, M)` to the station that they
    share.
    """
    stacked = np.stack(cascades, -1).swapaxes(-2, -3)
    if len(cascades) == 1:
        shared, own = cascades[0], [np.ones((1, cascades[0].shape[-1]), np.float32)]
    elif stacked.shape[-2] == 1:
        shared, own = np.ones((1, cascades[0].shape[-1]), np.float32), cascades
    else:
        U, values, Vh = np.linalg.svd(as_matrices(stacked, label).numpy(), full_matrices=False)
        if (values[..., 1] > _RANK_ONE * values[..., 0]).any():
            raise ValueError(
                f"the users of {label} do not share one link between the station and the surface: for an element, "
                "their vectors must be multiples of each other. Estimates with noise are not, so read each user alone"
            )
        shared = U[..., 0].swapaxes(-1, -2)
        own = [*np.moveaxis(values[..., :1] * Vh[..., 0, :], -1, 0)[..., None, :]]
    F, G = ([shared], own) if uplink else (own, [shared])
    return [F, [each.conj() for each in G]]
