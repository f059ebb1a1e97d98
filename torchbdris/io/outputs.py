"""How a run owns its output: a lock keeps other runs out, and an identity says whose parts lie there."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import torch
from torch import Tensor

from torchbdris.io.safety import check_version, make_folder, reading, write_json

FORMAT_VERSION = 1
_IN_WORDS = {"input": "the input", "settings": "a key or the release", "source": "your code or model"}


def digest(parts: Iterable[Any]) -> str:
    """A hash of tensors, arrays, the contents of files, and plain data."""
    whole = hashlib.sha256()
    for part in parts:
        part = torch.from_numpy(part.copy()) if isinstance(part, np.ndarray) else part
        if isinstance(part, Tensor):
            part = part.detach().cpu().resolve_conj().contiguous()
            whole.update(f"{part.dtype}{tuple(part.shape)}".encode())
            whole.update(part.flatten().view(torch.uint8).numpy().data)
        elif isinstance(part, Path):
            whole.update(hashlib.sha256(part.read_bytes()).digest())
        else:  # Through JSON twice, since the keys must be text before they can be sorted.
            whole.update(json.dumps(json.loads(json.dumps(part, default=str)), sort_keys=True).encode() + b"\n")
    return whole.hexdigest()[:32]


class Identity(NamedTuple):
    """The digests of all that a result depends on: the channels, the settings, and the user's code and weights."""

    input: str
    settings: str
    source: str


class Output(NamedTuple):
    """The output of a run, with the record of which run wrote it.

    `record` is the file that holds the identity of the run which wrote an output. Use it within `locked`.
    """

    record: Path

    def stored(self) -> Identity | None:
        """The identity in the record, if there is a record. One that holds no identity fits no run."""
        if not self.record.exists():
            return None
        with reading(self.record, "the record of a run"):
            content = json.loads(self.record.read_text(encoding="utf-8"))
            if not (isinstance(content, dict) and "identity" in content):
                return Identity("", "", "")
            version, identity = content["format_version"], content["identity"]
        check_version(version, FORMAT_VERSION, self.record)
        return Identity(**identity)

    def changes(self, identity: Identity) -> str:
        """Describe how `identity` differs from the stored one. It is empty if it does not, or if there is none."""
        if (stored := self.stored()) is None:
            return ""
        changed = [text for name, text in _IN_WORDS.items() if getattr(stored, name) != getattr(identity, name)]
        return f"other settings (a change in {' and in '.join(changed)})" if changed else ""

    def sign(self, identity: Identity) -> None:
        """Call this before writing anything else, so that a run which is killed knows its own parts again."""
        make_folder(self.record)
        write_json(self.record, {"format_version": FORMAT_VERSION, "identity": identity._asdict()})


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of the output `path`. The system frees it however the process ends."""
    make_folder(path)
    file = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(file)
    try:
        lock.acquire(timeout=0.1)
    except filelock.Timeout:
        raise FileExistsError(f"another run is writing {path} now. Wait for it, or choose another output") from None
    try:
        yield
    finally:
        # Before the release, so that nobody can lock a file which is about to go. Windows removes it afterwards.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()
