import subprocess
import sys

import pytest

from tests.cli.test_solve import SMALL, table
from tests.training.test_training import check_ddp_sweep


@pytest.mark.parametrize("launcher", ["joblib", "slurm_local"])
def test_launchers(tmp_path, monkeypatch, launcher):
    monkeypatch.chdir(tmp_path)
    line = f"-m torchbdris solve -m {SMALL} launcher={launcher} group_size=3,8"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert "1 of 2 runs failed" in done.stderr, done.stderr
    assert [row["status"] for row in table("outputs/solve/*/runs.csv")] == ["failed", "ok"]


def test_ddp_under_joblib(tmp_path):
    check_ddp_sweep(tmp_path, "0", "launcher=joblib")
