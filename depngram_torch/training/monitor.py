"""What a user sees while a run trains: a bar for each stage, a line and a point each iteration."""

import logging
import os
import textwrap
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary
from tqdm import tqdm

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.diagrams.text import format_tree
from depngram_torch.io.atomic import cannot_write, encoded
from depngram_torch.models.registry import family
from depngram_torch.protocol.learner import Budget
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.trees import Parsing
from depngram_torch.training.config import RunConfig
from depngram_torch.training.folder import EVENTS, RunFolder
from depngram_torch.training.progress import History

logger = logging.getLogger(__name__)

# TensorBoard sorts its sections by name and opens the first two: this one, and then `_final`.
FIRST = "_curves"
FINAL_FIGURES = (
    *("dev_perplexity", "test_perplexity", "test_perplexity_with_eos"),
    *("dev_entropy", "test_entropy"),
)
SHOWN_PARSES, SHOWN_LENGTH = 5, 20


class Monitor:
    def __init__(
        self, config: RunConfig, data: Dataset, folder: RunFolder | None, visible: bool
    ) -> None:
        self.config = config
        self.measure = family(config.kind).model.measure
        self.words = data.train.word_count
        self.examples = [s for s in data.dev if len(s) <= SHOWN_LENGTH][:SHOWN_PARSES]
        self.folders = folder.event_folders() if folder else None
        self.board = Board(self.folders[0]) if self.folders else None
        self.visible = visible
        held_out = f"for dev, {len(data.test):,} for test"
        if data.train:
            logger.info(
                f"Training on {len(data.train):,} sentences ({self.words:,} words, "
                f"{len(data.vocabulary):,} types); {len(data.dev):,} {held_out}"
            )
        else:
            logger.info(f"{len(data.dev):,} sentences {held_out}")

    @contextmanager
    def stage(self, budget: Budget, stages: Sequence[History]) -> Iterator[None]:
        """Around the iterations of the last of `stages`."""
        done, self.earlier = stages[-1].done, sum(stage.done for stage in stages[:-1])
        logger.info(f"{budget.name}: " + (f"resuming after iteration {done}" if done else "start"))
        self.bar = tqdm(
            desc=budget.name,
            total=budget.iterations,
            initial=done,
            leave=False,
            disable=None if self.visible else True,  # None: only on a terminal
        )
        with self.bar:
            yield

    def start_iteration(self) -> None:
        self.started = time.perf_counter()

    def end_iteration(self, history: History, scalars: Mapping[str, float]) -> None:
        seconds = time.perf_counter() - self.started
        latest = {"train": history.train[-1], "dev": history.dev[-1]}
        figures = {f"{split}_{self.measure}": v for split, v in latest.items() if v is not None}
        shown = [f"{name.replace('_', ' ')} {value:.3f}" for name, value in figures.items()]
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        self.bar.update()
        logger.info(f"{history.name} {history.done}: " + ", ".join([*shown, f"{seconds:.1f} s"]))
        if self.board:
            curves = {**figures, **scalars, "words_per_second": self.words / seconds}
            self.board.scalars({f"{history.name}/{n}": v for n, v in curves.items()}, history.done)
            # The same again, under tags that all stages and all models share.
            for split in ("dev", "train"):
                if (value := curves.get(f"{split}_{self.measure}")) is not None:
                    tags = f"{self.measure}/{split}", f"{FIRST}/{self.measure}/{split}"
                    self.board.scalars(dict.fromkeys(tags, value), self.earlier + history.done)

    def end_run(self, model: TrainedModel[Any], metrics: Mapping[str, Any]) -> None:
        if not self.board or not self.folders:
            return
        if isinstance(model, Parsing):
            for number, tree in enumerate(model.parse(self.examples) if self.examples else [], 1):
                self.board.verbatim(f"dev_parses/{number}", format_tree(tree), 0)
        figures = {f"_final/{name}": metrics[name] for name in FINAL_FIGURES if name in metrics}
        self.board.scalars(figures, 0)
        curves, row = self.folders
        if row == curves:
            self.board.hparams(self.config.typed(), {})
        else:
            Board(row).hparams(self.config.typed(), figures)


class Board:
    """A TensorBoard event file, to which each event is appended at once.

    `SummaryWriter` writes from a thread, which loses points to a kill and hides a full disk.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / EVENTS.format(f"{int(time.time())}.{os.getpid()}")
        self._write(file_version="brain.Event:2")

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        points = [Summary.Value(tag=tag, simple_value=float(v)) for tag, v in values.items()]
        self._write(summary=Summary(value=points), step=step)

    def verbatim(self, tag: str, text: str, step: int) -> None:
        """Log text as a code block, so that no word is read as Markdown or HTML."""
        block = textwrap.indent(encoded(text).decode(), "    ")
        self._write(summary=summary.text(tag, block), step=step)

    def hparams(self, settings: Mapping[str, Any], figures: Mapping[str, float]) -> None:
        """Log this job's row, but not its columns, which a whole sweep would then be held to."""
        values = {k: encoded(v).decode() if isinstance(v, str) else v for k, v in settings.items()}
        _columns, start, end = summary.hparams(values, {})
        self._write(summary=start)
        self.scalars(figures, 0)
        self._write(summary=end)

    def _write(self, **fields: Any) -> None:
        record = BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), **fields).SerializeToString())
        try:
            self.path.parent.mkdir(exist_ok=True)
            with self.path.open("ab") as file:
                file.write(record.getvalue())
        except OSError as error:
            raise cannot_write(self.path, error) from error
