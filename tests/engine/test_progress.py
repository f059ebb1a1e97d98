import pytest
import torch

import torchbdris as tb
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:.*fragile")


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("options", [{}, {"method": "random"}, {"method": "fixed", "start": torch.eye(8)}], ids=str)
def test_a_solve_shows_a_bar_on_request_and_gives_the_same(capsys, options, threads):
    ch = oracles.channel(0, (300,))
    torch.set_num_threads(threads)
    quiet = tb.solve(ch, 1, 1, **options)
    assert capsys.readouterr() == ("", "")
    shown = tb.solve(ch, 1, 1, progress=True, **options)
    out, err = capsys.readouterr()
    assert not out and "300" in err.split("\r")[-1].split("[")[0]
    assert torch.equal(shown.rate, quiet.rate) and shown.config == quiet.config


@pytest.mark.parametrize("options", [{}, {"width": 1, "levels": [-0.02, 0.02]}], ids=str)
def test_so_does_a_circuit(capsys, options):
    ch = oracles.channel(0)
    solution = tb.solve(ch, 1, 1)
    quiet = tb.realise(solution, ch, **options)
    assert capsys.readouterr() == ("", "")
    assert torch.equal(tb.realise(solution, ch, progress=True, **options).rate, quiet.rate)
    assert "3/3" in capsys.readouterr().err
