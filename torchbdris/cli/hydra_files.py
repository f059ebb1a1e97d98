"""Hydra writes a run's config into its folder before the run can tell that the folder is another's."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

_EARLIER: dict[Path, bytes] = {}


class BackUpConfig(Callback):
    """Keeps the config files that the folder of a run already holds."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _EARLIER.clear()
        folder = Path(config.hydra.run.dir).resolve() / str(config.hydra.output_subdir)
        _EARLIER.update({file: file.read_bytes() for file in folder.glob("*.yaml")})


def restore() -> None:
    """For a run that was refused, put back the files that it has replaced."""
    while _EARLIER:
        file, content = _EARLIER.popitem()
        file.write_bytes(content)
