"""One point of a figure: one solver on the realisations of one scenario. Finished points are kept on disk."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbdris._version import __version__
from torchbdris.io.safety import write_json
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.measure import timed
from torchbdris.studies.solvers import make_solver


class Point(NamedTuple):
    """`budget` is how many seconds to spend on repeats, where the time matters."""

    scenario: Scenario
    noise: float
    solver: dict[str, Any]
    realisations: int
    seed: int
    budget: float = 0.0

    def key(self) -> str:
        """Changes with anything that changes the result, a retrained checkpoint included."""
        checkpoint = Path(str(self.solver.get("model", "")))
        weights = hashlib.sha256(checkpoint.read_bytes()).hexdigest() if checkpoint.is_file() else None
        text = json.dumps([__version__, dataclasses.asdict(self.scenario), *self[1:], weights], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def rehearse(self, device: torch.device) -> None:
        """Raise at once any error that the settings would raise later, by solving one channel at zero power."""
        make_solver(self.solver, device)(self.scenario.sample(1, seed=self.seed).to(device), 0.0, self.noise)

    def result(self, folder: Path, device: torch.device) -> dict[str, Any]:
        """Each realisation's `rate`, `streams` and `converged`, and the `seconds` for all."""
        path = folder / f"{self.key()}.json"
        if not path.exists():
            solver, power = make_solver(self.solver, device), float(self.scenario.power)
            channel = self.scenario.sample(self.realisations, seed=self.seed).to(device)
            solution, seconds = timed(lambda: solver(channel, power, self.noise), device, self.budget)
            fields = {name: getattr(solution, name).tolist() for name in ("rate", "streams", "converged")}
            write_json(path, fields | {"seconds": seconds})
        return json.loads(path.read_text(encoding="utf-8"))
