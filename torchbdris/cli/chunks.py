"""Solving many channels a chunk at a time, so that memory stays bounded and an interrupted run keeps its work."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchbdris.cli.identity import identity_of
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution, extended, tensors_of
from torchbdris.io.outputs import Output
from torchbdris.io.safety import UnreadableFile
from torchbdris.io.solutions import check_fits, load_solution, write_solution
from torchbdris.nn.checkpoint import model_file
from torchbdris.objectives import Objective
from torchbdris.studies.origins import Origin

SAVING = "saving"
_DIGITS = 9
# The keys that change no result.
_FREE = ("output", "overwrite", "memory_limit", "device")


class Parts:
    """The finished chunks of one run, as ordinary result files in the folder of the `output`'s record."""

    def __init__(self, output: Output, config: dict[str, Any], origin: Origin, objective: Objective) -> None:
        model = config["solver"].get("model") and model_file(str(config["solver"]["model"]))
        identity, stored = identity_of(_solved(config), _FREE, origin, objective, model), output.stored()
        self.folder, self._output, self._identity = output.record.parent, output, identity
        self._ours = stored == identity
        if stored is not None and not self._ours:
            if not config["overwrite"]:
                raise FileExistsError(
                    f"{self.folder} holds an unfinished run with {output.changes(identity)}. "
                    "Repeat its command to finish it, choose another output, or set overwrite=true to discard it"
                )
            self.remove()

    def load(self, first: int) -> Solution | None:
        """Return the chunk that begins at this channel, or `None` if it is missing or damaged."""
        try:
            return load_solution(self._path(first)) if self._ours else None
        except (FileNotFoundError, UnreadableFile):
            return None

    def save(self, first: int, solution: Solution) -> None:
        if not self._output.record.exists():
            self._remove_chunks()  # Without a record, nothing says whose they are.
            self._output.sign(self._identity)
        write_solution(solution, self._path(first), overwrite=True, dense=False)

    def begin_saving(self) -> None:
        """Begin to save the chunks.

        From here on the output is this run's own, so the run may replace it if it is killed and goes on.
        """
        (self.folder / SAVING).touch()

    def remove(self) -> None:
        """The record goes last, so that no chunk is left without it."""
        if self._output.record.exists():
            self._remove_chunks()
            (self.folder / SAVING).unlink(missing_ok=True)
            shutil.rmtree(self.folder)

    def _remove_chunks(self) -> None:
        for path in self.folder.glob("[0-9]" * _DIGITS + ".npz"):
            path.unlink()

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:0{_DIGITS}d}.npz"


def _solved(config: dict[str, Any]) -> dict[str, Any]:
    """Circuits are made anew from the chunks, so all that counts is that they set the chunks' size."""
    return config | {"circuit": bool(config.get("circuit"))}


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
        for name, whole in self._fields.items():
            whole[self._filled : self._filled + len(part.rate)] = fields[name]
        self._filled += len(part.rate)
        self._plain: dict[str, Any] = {name: getattr(part, name) for name in ("impedance", "estimated", "users")}

    def result(self, batch: Sequence[int], config: dict[str, Any]) -> Solution:
        fields: dict[str, Any] = {name: x.view((*batch, *x.shape[1:])) for name, x in self._fields.items()}
        return Solution(**fields, **self._plain, config=config)
