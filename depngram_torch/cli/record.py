"""`.hydra/` in a run folder: the command that started the run, from which `resume=` starts it."""

import os
from contextlib import suppress
from pathlib import Path

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from depngram_torch.cli.arguments import DATA_KEYS, FOLDER_KEYS, Arguments, key_of, quoted
from depngram_torch.errors import UserError
from depngram_torch.runtime import atomic
from depngram_torch.training.folder import RunFolder

CONFIG, OVERRIDES = Path(".hydra/config.yaml"), Path(".hydra/overrides.yaml")


def exists(folder: Path) -> bool:
    return (folder / OVERRIDES).is_file()


def write(folder: Path, config: DictConfig) -> None:
    overrides = {key_of(override): override for override in HydraConfig.get().overrides.task}
    for key in DATA_KEYS:  # so that the run can be resumed from any working directory
        path = OmegaConf.select(config, key)
        if isinstance(path, str) and Path(path).is_file():
            overrides[key] = f"{key}={quoted(str(Path(path).absolute()))}"
    lasting = [value for key, value in overrides.items() if key not in FOLDER_KEYS]
    atomic.write_text(folder / OVERRIDES, yaml.safe_dump(lasting, allow_unicode=True))
    atomic.write_text(folder / CONFIG, OmegaConf.to_yaml(config))


def recall(folder: Path, arguments: Arguments) -> None:
    """Puts the run's first command under `arguments`, and makes `folder` the job's folder."""
    named = arguments.path("hydra.run.dir")
    if named and named.resolve() != folder.resolve():
        raise UserError(f"resume={folder} goes on in that folder; leave out hydra.run.dir.")
    if exists(folder):
        arguments.overrides = _read(folder / OVERRIDES) | arguments.overrides
    elif not named and not RunFolder(folder).description.exists():
        raise UserError(f"{folder} holds no run to resume; check the path, or start a new run.")
    arguments.set("hydra.run.dir", str(folder))
    arguments.overrides["hydra.mode"] = "hydra.mode=RUN"  # it may be one job of a sweep


def remove(folder: Path) -> None:
    for name in (CONFIG, OVERRIDES):
        (folder / name).unlink(missing_ok=True)
    remove_if_empty(folder / CONFIG.parent)


def remove_if_empty(folder: Path) -> None:
    """Hydra makes a job's folder even if the job is refused."""
    with suppress(OSError):
        folder.rmdir()
        if folder.parts[0] == "outputs":  # with the default's folder for the day
            os.removedirs(folder.parent)


def _read(path: Path) -> dict[str, str]:
    try:
        overrides = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise atomic.damaged(path, "it is not valid YAML") from error
    if not isinstance(overrides, list) or not all(isinstance(item, str) for item in overrides):
        raise atomic.damaged(path, "it is not a list of key=value")
    return {key_of(override): override for override in overrides}
