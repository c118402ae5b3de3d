"""TensorBoard events, written straight to the run folder.

`SummaryWriter` writes from a thread of its own, which loses the latest points to a kill and
cannot report a full disk.
"""

import os
import textwrap
import time
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from depngram_torch.runtime.atomic import cannot_write, encoded
from depngram_torch.training.folder import EVENTS


class Board:
    def __init__(self, folder: Path) -> None:
        self.path = folder / EVENTS.format(f"{int(time.time())}.{os.getpid()}")
        self._write(file_version="brain.Event:2")

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        points = [Summary.Value(tag=tag, simple_value=float(v)) for tag, v in values.items()]
        self._write(summary=Summary(value=points), step=step)

    def verbatim(self, tag: str, text: str, step: int) -> None:
        """Indented as a code block, so that no word is read as Markdown or HTML."""
        block = textwrap.indent(encoded(text).decode(), "    ")
        self._write(summary=summary.text(tag, block), step=step)

    def hparams(self, settings: Mapping[str, Any], figures: Mapping[str, float]) -> None:
        """This job's row.

        No list of columns is written: TensorBoard would take the first job's for the whole sweep,
        whereas without one it shows the keys of every job.
        """
        values = {k: encoded(v).decode() if isinstance(v, str) else v for k, v in settings.items()}
        _columns, start, end = summary.hparams(values, {})
        self._write(summary=start)
        # The table sorts its columns by tag, and these belong before the stages' curves.
        self.scalars({f"_final/{name}": value for name, value in figures.items()}, 0)
        self._write(summary=end)

    def _write(self, **fields: Any) -> None:
        record = BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), **fields).SerializeToString())
        try:
            with self.path.open("ab") as file:
                file.write(record.getvalue())
        except OSError as error:
            raise cannot_write(self.path, error) from error
