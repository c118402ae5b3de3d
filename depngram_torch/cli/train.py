"""The train command: one job, the jobs of a sweep, or one rank under torchrun."""

import logging
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from depngram_torch import upgrade
from depngram_torch.cli import app, console, report
from depngram_torch.cli.arguments import DATA_KEYS, FOLDER_KEYS, Arguments, key_of, quoted
from depngram_torch.errors import UserError
from depngram_torch.io import atomic, overwriting
from depngram_torch.runtime.placement import Placement
from depngram_torch.settings import CONFIGS, checked, flatten
from depngram_torch.training.folder import RunFolder, input_paths

if TYPE_CHECKING:  # it loads PyTorch
    from depngram_torch.training.loop import Outcome

logger = logging.getLogger(__name__)


def main(words: Sequence[str] | None = None) -> None:
    with console.command():
        arguments = Arguments.read(sys.argv[1:] if words is None else words)
        placement = Placement.from_environment()
        if arguments.sweep and placement.size > 1:
            raise UserError("-m does not go with torchrun; start each job by itself.")
        if resumed := arguments.path("resume"):
            (_reopen_sweep if arguments.sweep else _recall_command)(resumed, arguments)
        needs_folder = arguments.sweep and "hydra.sweep.dir" not in arguments.overrides
        if needs_folder and (named := arguments.path("hydra.run.dir")):
            arguments.set("hydra.sweep.dir", str(named))
        OmegaConf.register_new_resolver("depngram_split", _sibling_split, replace=True)
        if placement.rank:
            arguments.set("hydra.run.dir", ".")  # rank 0 alone makes the folder
        app.start("train", job, arguments)


def job(config: DictConfig) -> float | None:
    """Train one model. Returns its figure on dev, which Hydra's optimising sweepers minimise."""
    hydra = HydraConfig.get()
    path = Path(hydra.runtime.output_dir)
    folder = RunFolder(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    metrics: dict[str, Any] = {}
    with console.show_log(), console.exiting():
        if Placement.from_environment().rank:
            _train(app.plain(config), RunFolder(Path(config.resume)) if config.resume else None)
        elif hydra.mode == RunMode.MULTIRUN:
            folder.name = report.job_name()
            metrics = report.run_sweep_job(lambda: _train_in(folder, config))
        else:
            metrics = _train_in(folder, config).metrics
            print(report.format_summary(folder, metrics))
    return metrics.get("dev_perplexity", metrics.get("dev_entropy"))


def _train_in(folder: RunFolder, config: DictConfig) -> "Outcome":
    """Lock the folder and record the command there, train, and say how to go on if stopped."""
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, folder.path)
        keys = app.plain(config)
        resume, overwrite = bool(keys["resume"]), checked("overwrite", keys["overwrite"], bool)
        if resume and overwrite:
            raise UserError("resume= goes on with a run and overwrite=true drops it; give one.")
        stack.enter_context(folder.locked(resume, overwrite, input_paths(flatten(keys))))
        if folder.config.is_file() and b"\nlength_limit:" not in folder.config.read_bytes():
            raise overwriting.not_ours(folder.config)  # another Hydra program's
        # Where nothing can be lost, record the command at once: reading the text may take long.
        fresh = not folder.holds_work and not (resume and folder.command.is_file())
        if fresh:
            folder.description.unlink(missing_ok=True)
            _record_command(folder, config)
        began = False

        def begin() -> None:
            nonlocal began
            began = True
            _record_command(folder, config)
            stack.enter_context(console.copy_log_to(folder.log))
            logger.info(f"Run folder: {folder.path}")

        try:
            return _train(keys, folder, begin)
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            if (stopped and (began or fresh or resume)) or (began and folder.holds_work):
                place = shlex.quote(str(folder.path))
                error.add_note(f"To go on: {app.command_name('train')} resume={place}")
                if (hydra := HydraConfig.get()).mode == RunMode.MULTIRUN:
                    sweep = shlex.quote(hydra.sweep.dir)
                    error.add_note(f"For the whole sweep, repeat its command with resume={sweep}")
            elif fresh and not began:
                for path in (folder.config, folder.command):
                    path.unlink(missing_ok=True)
                _remove_if_empty(folder.config.parent)
            raise


def _train(
    keys: dict[str, Any], folder: RunFolder | None, begin: Callable[[], None] = lambda: None
) -> "Outcome":
    # PyTorch is imported late, so that --help and typing errors are quick.
    from depngram_torch.corpus.dataset import Dataset, load_dataset
    from depngram_torch.runtime.ranks import Ranks
    from depngram_torch.training.config import RunConfig
    from depngram_torch.training.loop import run

    original = folder.original_settings() if keys["resume"] and folder else None
    given = list(map(key_of, HydraConfig.get().overrides.task))
    run_keys = {key: value for key, value in keys.items() if key not in FOLDER_KEYS}
    config = RunConfig.from_keys(run_keys, original, given)
    # The papers' configs say `train: ???`, but that cannot replace a default in OmegaConf.
    experiment = HydraConfig.get().runtime.choices.get("experiment")
    if config.data.train is None and (CONFIGS / "experiment" / f"{experiment}.yaml").exists():
        raise UserError(f"experiment={experiment} needs your corpus; add data.train=FILE.")

    def read_data(config: RunConfig, ranks: Ranks) -> Dataset:
        config.model.check_trees(config.data.trees is not None)
        fixed = config.model.fixed_preprocessing(config.data.preprocessing)
        text, joins = config.model.default_text, config.model.trees_join_text
        return load_dataset(config.data, config.longest, text, fixed, ranks, joins)

    return run(config, read_data, folder, bool(keys["resume"]), begin, needs_model=False)


def _sibling_split(train: str | None, split: str) -> str | None:
    """`${depngram_split:en/train.txt,dev}` is en/dev.txt, if there is such a file."""
    path = Path(str(train))
    before, found, after = path.name.rpartition("train")
    sibling = path.parent / f"{before}{split}{after}"
    return str(sibling) if found and sibling.exists() else None


def _record_command(folder: RunFolder, config: DictConfig) -> None:
    """Write the command to `.hydra/`, from which `resume=` starts it again."""
    overrides = {key_of(override): override for override in HydraConfig.get().overrides.task}
    for key in DATA_KEYS:  # so that the run can be resumed from any working directory
        path = OmegaConf.select(config, key)
        if isinstance(path, str) and Path(path).is_file():
            overrides[key] = f"{key}={quoted(str(Path(path).absolute()))}"
    lasting = [value for key, value in overrides.items() if key not in FOLDER_KEYS]
    atomic.write_text(folder.command, yaml.safe_dump(lasting, allow_unicode=True))
    if not (config.resume and folder.config.exists()):  # today's defaults may be others
        atomic.write_text(folder.config, OmegaConf.to_yaml(config))


def _recall_command(folder: Path, arguments: Arguments) -> None:
    """Put the run's first command under `arguments`, and make `folder` the job's folder."""
    named, record = arguments.path("hydra.run.dir"), RunFolder(folder).command
    if named and named.resolve() != folder.resolve():
        raise UserError(f"resume={folder} goes on in that folder; leave out hydra.run.dir.")
    if record.is_file():
        try:
            first = yaml.safe_load(record.read_bytes())
        except yaml.YAMLError as error:
            raise atomic.damaged(record, "it is not valid YAML") from error
        if not isinstance(first, list) or not all(isinstance(item, str) for item in first):
            raise atomic.damaged(record, "it is not a list of key=value")
        original = upgrade.overrides({key_of(item): item for item in first})
        arguments.overrides = original | arguments.overrides
    elif not (named or RunFolder(folder).description.exists() or Placement.from_environment().rank):
        raise UserError(f"{folder} holds no run to resume; check the path, or start a new run.")
    arguments.set("hydra.run.dir", str(folder))
    arguments.overrides["hydra.mode"] = "hydra.mode=RUN"  # it may be one job of a sweep


def _reopen_sweep(folder: Path, arguments: Arguments) -> None:
    """Each job then starts, goes on, or is found finished, in its own folder under `folder`."""
    named = arguments.path("hydra.sweep.dir") or arguments.path("hydra.run.dir")
    if named and named.resolve() != folder.resolve():
        raise UserError(f"resume={folder} goes on in that folder; do not name {named} too.")
    if not named and not (folder / "multirun.yaml").is_file():
        raise UserError(f"{folder} holds no sweep to resume; check the path, or leave out -m.")
    arguments.set("hydra.sweep.dir", str(folder))


def _remove_if_empty(folder: Path) -> None:
    """Remove the folder that Hydra made for a job that was then refused."""
    with suppress(OSError):
        folder.rmdir()
        if folder.parts[0] == "outputs":  # with the default's folder for the day
            os.removedirs(folder.parent)
