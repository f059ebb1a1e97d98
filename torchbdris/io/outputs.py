"""What a run hands to its user: tables, commands that can be pasted, and the files of its output.

A run owns its output. A lock keeps other runs out, and an identity says whose parts lie there.
"""

import contextlib
import csv
import hashlib
import json
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import torch
from torch import Tensor

from torchbdris.data.units import is_quantity
from torchbdris.io.safety import atomic, check_version, make_folder, reading, write_json

Row = dict[str, Any]

FORMAT_VERSION = 1
_IN_WORDS = {"input": "the input", "settings": "a key or the release", "source": "your code or model"}
_BARE = re.compile(r"[\w./=:+-]+", re.ASCII)
# What some shell expands even between double quotes.
_EXPANDED = re.compile(r'["$`\\!%]')


def quoted(word: str) -> str:
    """Put a word in double quotes, which every shell takes, wherever they keep the word as it is.

    Otherwise the quotes are for this system. On Windows that is the Command Prompt, which has no other kind.
    """
    if _BARE.fullmatch(word):
        return word
    if not _EXPANDED.search(word):
        return f'"{word}"'
    if sys.platform != "win32":
        return shlex.quote(word)
    # A backslash is doubled only where a quote follows it.
    escaped = re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + '\\"' * len(match[2]), word)
    return f'"{escaped}"'


def columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def aligned(lines: Sequence[Sequence[str]]) -> list[str]:
    """Return each line's cells, padded so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], digits: int = 9) -> None:
    """Rows that are not a list are written as they come, with the columns of the first."""
    rest = iter(rows)
    known = list(rest if isinstance(rows, Sequence) else islice(rest, 1))
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        names, writer = columns(known), csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, names))
        writer.writerows([_cell(row.get(name), digits) for name in names] for row in chain(known, rest))


def _cell(value: Any, digits: int = 9) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return f"{value:.{digits}g}" if isinstance(value, float) else value
    text = value.replace("\r\n", "\n").replace("\r", "\n")  # The writer would not quote a bare carriage return.
    formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "@", "+", "-"))
    return f"'{text}" if formula and not is_quantity(value) else text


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
