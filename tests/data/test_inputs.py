import subprocess
import sys

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles


def watts(text):
    return tb.solve(oracles.channel(0, ()), text, 1, method="none").power.item()


@pytest.mark.parametrize(
    "text", ["20dBm", "100mW", "0.1W", "0.1", 0.1, "1e-1 W", " +20 dbm ", "-10dBW", "−10dBW", "1e5uW", "100mw", ".1W"]
)
def test_units(text):
    assert watts(text) == pytest.approx(0.1)


@pytest.mark.parametrize("text", ["20dB", "1MW", "0,1W", "W", "", "nan", True, None])
def test_bad_units(text):
    with pytest.raises(ValueError, match="unit" if isinstance(text, str) else "must be numeric"):
        watts(text)


def test_channel_takes_any_array():
    H, F, G = oracles.links(0)
    G.flags.writeable = False
    ch = tb.Channel(H[0].real.tolist(), F[::-1].astype(">c8"), G)
    assert (ch.batch_shape, ch.dtype) == ((3,), torch.complex128)
    np.testing.assert_array_equal(ch[..., 1].H, H[0].real)
    np.testing.assert_allclose(ch[0].F, F[2], rtol=1e-6)
    assert tb.Channel(None, torch.ones(2, 4), torch.ones(3, 4)).dtype == torch.complex64


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
@pytest.mark.parametrize("index", range(3))
def test_bad_entries_are_located(value, word, index):
    links = oracles.links(0)
    links[index][2, 1, 0] = value
    with pytest.raises(ValueError, match=f"^{'HFG'[index]} .* {word} in realisation 2"):
        tb.Channel(*links)


def test_bad_shapes():
    H, F, G = oracles.links(0)
    for links, message in [
        ((H, F, G.swapaxes(1, 2)), "mismatched shapes"),
        ((H[:2], F, G), "do not broadcast"),
        ((H, F[:0], G), "not empty"),
        ((H, "F", G), "numeric"),
        ((H, torch.ones(3, 8, device="meta"), torch.ones(2, 8)), "one device"),
    ]:
        with pytest.raises(ValueError, match=message):
            tb.Channel(*links)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": -1}, "power must be finite and not negative"),
        ({"power": np.nan}, "power must be finite"),
        ({"power": [1, 2]}, "do not broadcast"),
        ({"power": "3 horses"}, "unknown unit"),
        ({"noise": 0}, "noise must be finite and above zero"),
        ({"method": "magic"}, "unknown method 'magic'; choose from fast, mm"),
        ({"speed": 1}, "unknown option 'speed'"),
        ({"method": "low_complexity", "starts": 2}, "unknown option 'starts'"),
        ({"group_size": 3}, "Sizes that do: 1, 2, 4, 8"),
        ({"group_size": 0}, "Sizes that do"),
        ({"method": "elementwise", "group_size": 2}, "diagonal surfaces only"),
        ({"starts": 0}, "starts must be an integer"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"start": "best"}, "unknown start"),
        ({"start": np.eye(3)}, "M=8"),
        ({"allocation": "fair"}, "unknown allocation"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tb.solve(oracles.channel(0), **{"power": 1, "noise": 1} | options)


def test_a_huge_surface_solves_and_its_dense_form_is_refused():
    ch = oracles.channel(0, (), 4, 4, 100_000)
    solution = tb.solve(ch, 1, 1)
    np.testing.assert_allclose(oracles.capacity(solution.equivalent(ch).numpy(), 1, 1), solution.rate)
    for request in (lambda: solution.theta, solution.susceptance, lambda: tb.solve(ch, 1, 1, reduced=False)):
        with pytest.raises(ValueError, match="memory limit of 4 GB"):
            request()


def test_the_memory_limit_can_be_changed():
    solution = tb.solve(oracles.channel(0), 1, 1)
    previous = tb.set_memory_limit("1kB")
    with pytest.raises(ValueError, match="set_memory_limit"):
        _ = solution.theta
    tb.set_memory_limit(previous)
    assert solution.theta.shape == (3, 8, 8)


@pytest.mark.slow
def test_import_is_light():
    code = "import sys, torchbdris; print([m for m in ('lightning', 'hydra', 'matplotlib') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=oracles.ROOT).strip() == "[]"
