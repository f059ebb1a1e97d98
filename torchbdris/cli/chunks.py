"""Solving many channels a chunk at a time, so that memory stays bounded and an interrupted run keeps its work."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution, extended, tensors_of
from torchbdris.io.safety import write_json
from torchbdris.io.solutions import check_fits, load_solution, write_solution


class Parts:
    """The finished chunks of one run, as ordinary result files in the folder `<output>.partial`."""

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self._identity = identity = json.loads(json.dumps(identity))  # As it is stored, with text for its keys.
        stamp = self.folder / "settings.json"
        if stamp.exists() and _solved(json.loads(stamp.read_text(encoding="utf-8"))) != _solved(identity):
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


def _solved(identity: dict[str, Any]) -> dict[str, Any]:
    """Circuits are made anew from the chunks, so all that counts is that they set the chunks' size."""
    return identity | {"circuit": bool(identity.get("circuit"))}


class Collector:
    """Gathers chunks on the CPU. The surfaces are dropped if there is no `output`.

    Each field goes straight into one array: keeping the chunks themselves would fragment the heap.
    """

    def __init__(self, count: int, output: Path | None) -> None:
        self._count, self._output, self._filled = count, output, 0
        self._fields: dict[str, Tensor] = {}

    def add(self, part: Solution) -> None:
        fields = tensors_of(part) | ({} if part.factor is None else {"_factor": part.factor})
        surface = "_blocks" if part.factor is None else "_factor"
        if not self._output:
            del fields[surface]
        if not self._fields:
            if self._output:
                size = self._count * fields[surface][0].nbytes
                require_memory(size, f"the surfaces of {self._count} channels, which save=false does without,")
                check_fits(self._output, size)
            self._fields = {name: x.new_empty(self._count, *x.shape[1:], device="cpu") for name, x in fields.items()}
        length = max(part.history.shape[-1], self._fields["history"].shape[-1])
        for holder in (fields, self._fields):
            holder["history"] = extended(holder["history"], length)
        # A chunk of an earlier format lacks some fields, which the whole result then goes without.
        self._fields = {name: whole for name, whole in self._fields.items() if name in fields}
        for name, whole in self._fields.items():
            whole[self._filled : self._filled + len(part.rate)] = fields[name]
        self._filled, self._impedance = self._filled + len(part.rate), part.impedance

    def result(self, batch: Sequence[int], config: dict[str, Any]) -> Solution:
        fields: dict[str, Any] = {name: x.view((*batch, *x.shape[1:])) for name, x in self._fields.items()}
        return Solution(**fields, impedance=self._impedance, config=config)
