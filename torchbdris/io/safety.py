"""Reading without trusting a file, and writing without losing one."""

import json
import os
import pickle
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchbdris.data.memory import MemoryLimitError, require_memory


class UnreadableFile(ValueError):
    """The error for a file that is empty, cut short, or of another kind than it should be."""


def check_readable(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is a folder, not a file" if path.is_dir() else f"there is no file {path}")
    if path.stat().st_size == 0:
        raise UnreadableFile(f"{path} is empty")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one clear error."""
    try:
        yield
    except (PermissionError, UnreadableFile, MemoryLimitError):
        raise
    except Exception as error:
        cause = str(error).split("\n")[0].split(". ")[0] or type(error).__name__
        raise UnreadableFile(f"{path} is truncated, damaged, or not {kind} ({cause})") from None


def load_tensors(path: Path, lazily: bool = False) -> Any:
    """The content of a PyTorch file, by torch's restricted unpickler, which builds tensors and plain containers only.

    Args:
        lazily: leave the tensors on the disk where the format allows. The caller checks the size of those it reads.
    """
    check_readable(path)
    with reading(path, "a PyTorch file"):
        with path.open("rb") as file:
            old_format = file.read(1) == pickle.PROTO
        size, lazily = path.stat().st_size, lazily and not old_format
        if not old_format:
            with zipfile.ZipFile(path) as archive:
                members = archive.infolist()
            lazily = lazily and all(member.compress_type == zipfile.ZIP_STORED for member in members)
            size = sum(member.file_size for member in members if not (lazily and "/data/" in member.filename))
        require_memory(size, f"reading {path}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return torch.load(path, map_location="cpu", weights_only=True, mmap=lazily)
        except pickle.UnpicklingError:
            raise UnreadableFile(
                f"{path} holds Python objects other than tensors, which are not unpickled. Save a dict of tensors"
            ) from None


def check_version(found: Any, supported: int, path: Path) -> None:
    if not isinstance(found, int) or not 1 <= found <= supported:
        raise ValueError(f"{path} has format version {found}, and this torchbdris reads up to {supported}; upgrade it")


def check_writable(path: str | os.PathLike[str], overwrite: bool, suffixes: Collection[str] = ()) -> Path:
    """Make the folder of `path`, and check that the file can be written there."""
    path = Path(path).expanduser()
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"the output {path} must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise IsADirectoryError(f"the output {path} is a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or set overwrite=True to replace it")
    return make_folder(path)


def make_folder(path: Path) -> Path:
    """Make the folder of `path`, and check that files can be written there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror} ({path.parent})") from None
    return path


@contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """A scratch path that becomes `path` once the block has ended without an error."""
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(check_writable(path, overwrite))
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_tensors(content: Any, path: Path) -> None:
    """Call `torch.save`, with the system's own error where the disk is full."""
    with path.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1), encoding="utf-8")
