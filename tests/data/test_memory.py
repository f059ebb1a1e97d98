"""Memory stays in proportion to the result, and a request past the limit is refused before any work."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Custom, Downlink, Uplink, Wideband


class Largest(TorchDispatchMode):
    """The bytes of the largest tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def peak(job):
    """Of NumPy and Python, and the largest tensor of torch."""
    with Largest():
        torch.zeros(1)  # The first mode in a process imports much of torch.
    tracemalloc.start()
    try:
        with Largest() as largest:
            job()
        return max(tracemalloc.get_traced_memory()[1], largest.size)
    finally:
        tracemalloc.stop()


def test_one_wideband_channel_takes_about_its_own_size():
    scenario = tb.Scenario(taps=8, subcarriers=3276)
    ch = scenario.sample(1)
    size = ch.H.nbytes + ch.F.nbytes + ch.G.nbytes
    assert peak(lambda: scenario.sample(1)) < 1.2 * size
    assert peak(lambda: tb.assess(ch, 1e-3, scenario.noise, np.eye(100), objective=Wideband())) < size


def test_one_surface_for_a_whole_batch_is_held_once():
    ch = oracles.channel(0, (2000,), 1, 1, 200)
    assert peak(lambda: tb.assess(ch, 1, 1, tb.assess(ch, 1, 1, np.eye(200))).equivalent(ch)) <= ch.F.nbytes


def solving(objective, nr=3, nt=2, **options):
    ch = oracles.channel(0, (2,), nr, nt, 2)
    return lambda: tb.solve(ch, 1, 1, objective=objective, **options)


def assessing(objective, nr=3, nt=2, **options):
    ch = oracles.channel(0, (2,), nr, nt, 2)
    return lambda: tb.assess(ch, 1, 1, np.eye(2), objective=objective, **options)


def wiring(**options):
    ch = oracles.channel(0, (), 1, 1, 30_000)
    solution = tb.solve(ch, 1, 1)
    return lambda: tb.realise(solution, ch, **options)


def layering():
    ch, model = oracles.channel(0, (1000,), 4, 4, 8), tb.nn.UnrolledSolver(2000)
    return lambda: model(ch, 1, 1)


REQUESTS = {
    "simulated users": lambda: lambda: tb.Scenario(users=10**7, rx_antennas=1, elements=1).sample(1),
    "a direct link": lambda: lambda: tb.Scenario(users=10**4, tx_antennas=10**4, elements=1).sample(1),
    "taps": lambda: lambda: tb.Scenario(taps=30_000, subcarriers=30_000, elements=1).sample(1),
    "receivers": lambda: solving(Downlink(), nr=5000),
    "receivers without a surface": lambda: solving(Downlink(), nr=5000, method="none"),
    "receivers of a given surface": lambda: assessing(Downlink(), nr=5000),
    "transmitters": lambda: solving(Uplink(), nt=5000),
    "streams": lambda: solving(Custom(oracles.determinant_rate, streams=10**5)),
    "streams of a given precoder": lambda: assessing(
        Custom(oracles.determinant_rate, streams=10**5), precoder=np.zeros((2, 10**5))
    ),
    "layers": lambda: lambda: tb.nn.UnrolledSolver(10**8),
    "the gradients of layers": layering,
    "width": lambda: lambda: tb.nn.Configurator(width=10**5),
    "a dense parameter": lambda: lambda: tb.nn.SymmetricUnitary(10**5),
    "a wide band": lambda: wiring(width=29_999),
    "a wide stem": lambda: wiring(topology="stem", width=29_999),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_the_limit_is_refused_before_any_work(name):
    request = REQUESTS[name]()

    def refused():
        with pytest.raises(ValueError, match="above the memory limit"):
            request()

    assert peak(refused) < 20e6


@pytest.mark.parametrize(
    "line",
    [
        "solve objective=downlink scenario.users=1000000000",
        "solve objective=downlink scenario.users=20000 scenario.elements=1 scenario.rx_antennas=1 realisations=1",
        "train model.layers=1000000000",
        "figures figure=circuits scenario.elements=100000000 output=f",
    ],
)
def test_a_command_past_the_limit_is_refused(cli, line):
    assert "above the memory limit" in cli(line, fails=True)


PEAK = """
import resource, warnings, torchbdris as tb
from torchbdris.architectures import Active, Groups
warnings.simplefilter("ignore")
tb.set_memory_limit("200MB")
before, solved = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, 0
for count, elements, architecture in [
    (1, 768, Groups([384] + [1] * 384)),
    (64, 400, Groups([200] + [1] * 200)),
    (1, 1024, Active(1e-4, 1e-13, group_size=1024)),
    (8, 128, Active(1e-4, 1e-13, group_size=32)),
]:
    try:
        tb.solve(tb.Scenario(elements=elements).sample(count), 0.01, 1e-13, architecture=architecture, max_iterations=1)
        solved += 1
    except ValueError as error:
        assert "memory limit" in str(error)
print(solved, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
def test_a_solve_keeps_to_the_limit_or_is_refused_first():
    solved, megabytes = map(int, subprocess.check_output([sys.executable, "-c", PEAK]).split())
    assert solved == 2 and megabytes < 300


def test_the_default_takes_only_as_many_starts_as_fit():
    ch, previous = oracles.channel(0, (1,), 2, 2, 32), tb.set_memory_limit("3MB")
    dense = tb.architectures.Custom(lambda x: torch.diag_embed(torch.exp(1j * x)), 32)
    try:
        assert 1 <= tb.solve(ch, 1, 1, architecture=dense, max_iterations=2).config["starts"] <= 3
        with pytest.raises(ValueError, match="memory limit"):
            tb.solve(ch, 1, 1, architecture=dense, starts=64)
    finally:
        tb.set_memory_limit(previous)
