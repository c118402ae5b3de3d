"""Starting Hydra on the packaged configs, and putting its errors into a line or two."""

import os
import re
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from depngram_torch.cli.arguments import Arguments, quoted
from depngram_torch.cli.catalogue import CONFIGS, register_help
from depngram_torch.errors import UserError
from depngram_torch.settings import flatten, unknown_choice, unknown_key

CLASHING_FLAGS = ("Only one of --run", "The --resolve flag")  # as Hydra's plain ValueErrors start


def start(name: str, job: Callable[[DictConfig], Any], arguments: Arguments) -> None:
    """Runs `job` on `configs/<name>.yaml`, once or for each job of a sweep."""
    words = [*arguments.overrides.values(), *arguments.flags]
    register_help()
    if not {"-h", "--help"}.isdisjoint(words):
        words.insert(0, f"hydra.help.app_name={quoted(command_name(name))}")

    def where_typed(config: DictConfig) -> Any:
        # Paths mean what they meant in the shell, even after hydra.job.chdir=true.
        os.chdir(HydraConfig.get().runtime.cwd)
        return job(config)

    earlier, sys.argv = sys.argv, [sys.argv[0], *words]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # so that Hydra raises, and does not print
            hydra.main(str(CONFIGS), name, version_base="1.3")(wraps(job)(where_typed))()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise _translate_error(error) from error
    except ValueError as error:
        if str(error).startswith(CLASHING_FLAGS):
            raise UserError(f"{error}.") from error
        raise
    finally:
        sys.argv = earlier


def command_name(name: str) -> str:
    """The command `train` or `evaluate`, spelt as the user spelt this one."""
    script = Path(sys.argv[0])
    if script.name in ("train.py", "evaluate.py"):
        return f"python {script.with_name(f'{name}.py')}"
    return f"depngram-{name}"


def plain(config: DictConfig) -> dict[str, Any]:
    """The config as dicts and lists, with its interpolations filled in."""
    try:
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise _translate_error(error) from error
    return cast(dict[str, Any], values)


def _translate_error(error: Exception) -> UserError:
    text, cause = str(error).strip(), error.__cause__
    if isinstance(error, MissingMandatoryValue):
        return UserError(f"{error.full_key} is not set; add {error.full_key}=...")
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return unknown_choice(group, choice, error.options)
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return UserError(f"{match[1]} has several values; add -m to sweep, or [ ] for a list.")
    match = re.match(r"Could not override '(.*)'\.\nTo append to your config", text)
    if match and (node := getattr(cause, "parent_node", None)) is not None:
        keys = cast(dict[str, Any], OmegaConf.to_container(node._get_root()))
        if not match[1].startswith("hydra."):
            keys["hydra"] = {"run": {"dir": None}}
        return unknown_key(match[1], [*flatten(keys), "model", "experiment"])
    if isinstance(error, YAMLError):
        return UserError(f"A config file is not valid YAML: {' '.join(text.split())}")
    first, *_ = text.splitlines() or [type(error).__name__]
    detail = f": {str(cause).splitlines()[0]}" if isinstance(cause, OmegaConfBaseException) else ""
    return UserError(f"{first.rstrip('.')}{detail}. --help lists the keys.")
