"""Solving many channels a chunk at a time, so that memory stays bounded and an interrupted run keeps its work."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchbdris.core.memory import require_memory
from torchbdris.core.solution import FIELDS, Solution, join
from torchbdris.io.safety import write_json
from torchbdris.io.solutions import check_fits, load_solution, write_solution


class Parts:
    """The finished chunks of one run, as ordinary result files in the folder `<output>.partial`."""

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self._identity = identity
        stamp = self.folder / "settings.json"
        if stamp.exists() and json.loads(stamp.read_text(encoding="utf-8")) != identity:
            if not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds an unfinished run with other settings. Repeat its command to finish it, "
                    "choose another output, or set overwrite=true to discard it"
                )
            self.remove()

    def load(self, first: int) -> Solution | None:
        return load_solution(self._path(first)) if self._path(first).exists() else None

    def save(self, first: int, solution: Solution) -> None:
        write_json(self._made() / "settings.json", self._identity)
        write_solution(solution, self._path(first), overwrite=True, dense=False)

    def remove(self) -> None:
        if (self.folder / "settings.json").exists():
            shutil.rmtree(self.folder)

    def _made(self) -> Path:
        self.folder.mkdir(exist_ok=True)
        return self.folder

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:09d}.npz"


class Collector:
    """Gathers chunks on the CPU. The surfaces go straight into one array, and are dropped if there is no `output`."""

    def __init__(self, count: int, output: Path | None) -> None:
        self._count, self._output, self._filled = count, output, 0
        self._parts: list[Solution] = []
        self._factor = torch.empty(count, 0, 0, 0, device="cpu")

    def add(self, part: Solution) -> None:
        if self._output is not None:
            if not self._parts:
                size = self._count * part.factor[0].nbytes
                require_memory(size, f"the surfaces of {self._count} channels, which save=false does without,")
                check_fits(self._output, size)
                self._factor = torch.empty(self._count, *part.factor.shape[1:], dtype=part.factor.dtype, device="cpu")
            self._factor[self._filled : self._filled + len(part.rate)] = part.factor
        self._filled += len(part.rate)
        self._parts.append(Solution(**{name: getattr(part, name).cpu() for name in FIELDS}, _factor=self._factor))

    def result(self, batch: Sequence[int]) -> Solution:
        parts, self._parts = self._parts, []
        return join(parts, batch, self._factor)
