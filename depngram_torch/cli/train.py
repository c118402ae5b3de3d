"""The train command: one job, the jobs of a sweep, or one rank under torchrun."""

import logging
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from depngram_torch.cli import app, console, record, summary, sweep
from depngram_torch.cli.arguments import FOLDER_KEYS, Arguments, quoted
from depngram_torch.cli.catalogue import CONFIGS
from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement
from depngram_torch.settings import checked
from depngram_torch.training.folder import RunFolder

logger = logging.getLogger(__name__)


def main(words: Sequence[str] | None = None) -> None:
    with console.command():
        arguments = Arguments.read(sys.argv[1:] if words is None else words)
        placement = Placement.from_environment()
        if arguments.sweep and (placement.size > 1 or "resume" in arguments.overrides):
            raise UserError("-m goes with neither torchrun nor resume=; start each job by itself.")
        if resumed := arguments.path("resume"):
            record.recall(resumed, arguments)
        if arguments.sweep and (named := arguments.path("hydra.run.dir")):
            arguments.overrides.setdefault(
                "hydra.sweep.dir", f"hydra.sweep.dir={quoted(str(named))}"
            )
        OmegaConf.register_new_resolver("depngram_split", _sibling_split, replace=True)
        if placement.rank:
            arguments.set("hydra.run.dir", ".")  # rank 0 alone makes the folder
        app.start("train", job, arguments)


def job(config: DictConfig) -> float | None:
    """Returns the figure on dev, which Hydra's optimising sweepers minimise."""
    hydra = HydraConfig.get()
    folder = RunFolder(_near(Path(hydra.runtime.output_dir)))
    metrics: dict[str, Any] = {}
    with console.messages(), console.exiting():
        if Placement.from_environment().rank:
            _train(app.plain(config), RunFolder(Path(config.resume)) if config.resume else None)
        elif hydra.mode == RunMode.MULTIRUN:
            with sweep.job() as metrics:
                metrics |= _train_in(folder, config)
        else:
            metrics = _train_in(folder, config)
            print(summary.closing(folder, metrics))
    return metrics.get("dev_perplexity", metrics.get("dev_entropy"))


def _train_in(folder: RunFolder, config: DictConfig) -> dict[str, Any]:
    """Looks after the folder, before and after the training itself."""
    with ExitStack() as stack:
        stack.callback(record.remove_if_empty, folder.path)
        keys = app.plain(config)
        resume, overwrite = bool(keys["resume"]), checked("overwrite", keys["overwrite"], bool)
        if resume and overwrite:
            raise UserError("resume= goes on with a run and overwrite=true drops it; give one.")
        stack.enter_context(folder.claimed(resume, overwrite))
        # Where nothing can be lost, record the command at once: reading the text may take long.
        fresh = not folder.holds_work and not (resume and record.exists(folder.path))
        if fresh:
            folder.description.unlink(missing_ok=True)
            record.write(folder.path, config)
        began = False

        def begin() -> None:
            nonlocal began
            began = True
            record.write(folder.path, config)
            stack.enter_context(console.copied_to(folder.path / "train.log"))
            logger.info(f"Run folder: {folder.path}")

        try:
            return _train(keys, folder, begin)
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            if (stopped and (began or fresh or resume)) or (began and folder.holds_work):
                place = shlex.quote(str(folder.path))
                error.add_note(f"To go on: {app.command_name('train')} resume={place}")
            elif fresh and not began:
                record.remove(folder.path)
            raise


def _train(
    keys: dict[str, Any], folder: RunFolder | None, begin: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    # PyTorch is imported late, so that --help and typing errors are quick.
    from depngram_torch.text.dataset import load_dataset
    from depngram_torch.training.config import RunConfig
    from depngram_torch.training.loop import run

    config = RunConfig.from_keys({key: keys[key] for key in keys if key not in FOLDER_KEYS})
    # The papers' configs say `train: ???`, but that cannot replace a default in OmegaConf.
    experiment = HydraConfig.get().runtime.choices.get("experiment")
    if config.data.train is None and (CONFIGS / "experiment" / f"{experiment}.yaml").exists():
        raise UserError(f"experiment={experiment} needs your corpus; add data.train=FILE.")
    read_data = partial(load_dataset, config.data, config.longest)
    return run(config, read_data, folder, bool(keys["resume"]), begin).metrics


def _sibling_split(train: str | None, split: str) -> str | None:
    """`${depngram_split:en/train.txt,dev}` is en/dev.txt, if there is such a file."""
    path = Path(str(train))
    before, found, after = path.name.rpartition("train")
    sibling = path.parent / f"{before}{split}{after}"
    return str(sibling) if found and sibling.exists() else None


def _near(path: Path) -> Path:
    """Relative to the working directory, if it is inside it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
