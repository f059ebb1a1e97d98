import subprocess
import sys

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests.commands import SMALL, table
from tests.runs import TINY, data, fingerprints, weights

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("launcher", ["joblib", "slurm_local"])
def test_launchers(tmp_path, monkeypatch, launcher):
    monkeypatch.chdir(tmp_path)
    line = f"-m torchbdris solve -m {SMALL} launcher={launcher} group_size=3,8"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert "1 of 2 runs failed" in done.stderr, done.stderr
    assert [row["status"] for row in table("outputs/solve/*/runs.csv")] == ["failed", "ok"]


@pytest.mark.parametrize(("seeds", "launcher"), [("0,1", ""), ("0", "launcher=joblib")])
def test_ddp_in_a_sweep_averages_two_different_batches(tmp_path, seeds, launcher):
    """After two steps, the weights are those of one process that saw the batches of both ranks."""
    line = f"-m torchbdris {TINY} -m trainer=ddp seed={seeds} power=1 noise=1e-9"
    line += " trainer.max_epochs=1 data.steps_per_epoch=2"
    subprocess.run(
        [sys.executable, *f"{line} {launcher} hydra.sweep.dir=s".split()], cwd=tmp_path, check=True, timeout=200
    )
    for seed in map(int, seeds.split(",")):
        source, model = data(tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2), seed), tb.nn.UnrolledSolver()
        optimiser = torch.optim.Adam(model.parameters())
        for step, rate in enumerate((0.03, 0.015)):
            batches = [source.training_batch(rank, step) for rank in (0, 1)]
            assert not fingerprints(batches[0]) & fingerprints(batches[1])
            optimiser.zero_grad()
            (-sum(model(batch.truth, 1, 1e-9).rate.mean() for batch in batches) / 2).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        np.testing.assert_allclose(weights(tmp_path / f"s/{seed}/last.ckpt"), model.steps.detach().flatten(), atol=1e-5)
