"""What `train.py` reports at its end: the figures of one run, or the table of a sweep."""

import csv
import io
import logging
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from depngram_torch.cli import console
from depngram_torch.cli.app import command_name
from depngram_torch.cli.arguments import key_of
from depngram_torch.errors import UserError
from depngram_torch.runtime import atomic
from depngram_torch.training.folder import RunFolder

FIGURES = {
    "dev_perplexity": "dev perplexity",
    "test_perplexity": "test perplexity",
    "test_perplexity_with_eos": "  counting </s>",
    "dev_entropy": "dev bits a word",
    "test_entropy": "test bits a word",
}


def closing(folder: RunFolder, metrics: dict[str, Any]) -> str:
    rows = {label: figure(metrics[key]) for key, label in FIGURES.items() if key in metrics}
    if "test_oov_rate" in metrics:
        rows["unknown test words"] = f"{metrics['test_oov_rate']:.2%}"
    for label, key in (("iterations kept", "chosen_iterations"), ("left out", "skipped_sentences")):
        if metrics[key]:
            rows[label] = ", ".join(f"{name}: {count:,}" for name, count in metrics[key].items())
    if "parameters" in metrics:
        rows["parameters"] = f"{metrics['parameters']:,}"
    rows["time"] = f"{metrics['seconds']:,.1f} s"
    rows["peak memory"] = f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB"
    place = shlex.quote(str(folder.path))
    evaluate = f"{command_name('evaluate')} checkpoint={place}"
    task = "task=score" if metrics["model"] == "kneser_ney" else "task=parse format=text"
    steps = [
        *([evaluate] if folder.test_set.exists() else []),
        f"echo 'we must work together .' | {evaluate} {task} input=-",
        f"tensorboard --logdir {place}",
    ]
    return "\n".join(
        [
            f"\nThe {metrics['model']} model is in {folder.path}",
            *(f"  {label:<20}{value}" for label, value in rows.items()),
            "\nNext:",
            *(f"  {step}" for step in steps),
        ]
    )


def figure(value: float | None) -> str:
    """Three decimals. `metrics.json` holds an infinity as None."""
    return "inf" if value is None else f"{value:.3f}"


logger = logging.getLogger(__name__)

ROWS, TABLE = ".rows", "results.csv"
COUNTS = ("vocabulary_size", "parameters", "seconds")
COMPARED = {"vocabulary_checksum": "different vocabularies", "test_checksum": "different test sets"}

Row = dict[str, Any]


@contextmanager
def sweep_job() -> Iterator[dict[str, Any]]:
    """Yield a dict for a job's metrics, and save its row. A refused job does not end the sweep."""
    hydra = HydraConfig.get()
    overrides = list(hydra.overrides.task)
    logger.info(f"Job {hydra.job.num}: {' '.join(overrides)}")
    row: Row = {
        "job": hydra.job.num,
        "keys": {key_of(item): item.partition("=")[2].strip("'") for item in overrides},
        "metrics": {},
        "error": None,
    }
    try:
        yield row["metrics"]
    except UserError as error:
        logger.error(f"job {hydra.job.num}: {console.explain(error)}")
        row["error"] = str(error)
    atomic.write_json(Path(hydra.sweep.dir) / ROWS / f"{hydra.job.num}.json", row)


class Table(Callback):
    """Gathers the rows, which jobs leave in files since they may run in other processes."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        shutil.rmtree(Path(config.hydra.sweep.dir) / ROWS, ignore_errors=True)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        with console.exiting():
            rows = [atomic.read_json(path) for path in (folder / ROWS).glob("*.json")]
            rows.sort(key=lambda row: row["job"])
            failed = [row for row in rows if row["error"]]
            if len(failed) < len(rows):  # or an earlier sweep's table would be lost for nothing
                _report(folder, rows)
            shutil.rmtree(folder / ROWS, ignore_errors=True)
            if failed:
                raise UserError(f"{len(failed)} of {len(rows)} jobs failed; see their errors.")


def _report(folder: Path, rows: list[Row]) -> None:
    cells = tabulate(rows)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(cells)
    atomic.write_text(folder / TABLE, text.getvalue())
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for line in cells:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print(f"\nThe table is in {folder / TABLE}. For the curves:")
    print(f"  tensorboard --logdir {shlex.quote(str(folder))}", flush=True)
    if differences := _differences(rows):
        logger.warning(f"These jobs have {differences}, so their figures do not compare.")


def tabulate(rows: list[Row]) -> list[list[str]]:
    """A header and a line for each job: the keys that vary, the figures, and any warning."""
    keys = dict.fromkeys(key for row in rows for key in row["keys"])
    swept = [key for key in keys if len({row["keys"].get(key) for row in rows}) > 1]
    names = [name for name in (*FIGURES, *COUNTS) if any(name in row["metrics"] for row in rows)]
    differences = _differences(rows)
    cells = [["job", *swept, *names, "warning"]]
    for row in rows:
        metrics = row["metrics"]
        shown = {n: figure(v) if n in FIGURES else str(v) for n, v in metrics.items()}
        cells.append(
            [
                str(row["job"]),
                *(row["keys"].get(key, "") for key in swept),
                *(shown.get(name, "") for name in names),
                f"failed: {' '.join(row['error'].split())}" if row["error"] else differences,
            ]
        )
    return cells if any(line[-1] for line in cells[1:]) else [line[:-1] for line in cells]


def _differences(rows: list[Row]) -> str:
    done = [row["metrics"] for row in rows if not row["error"]]
    return " and ".join(text for key, text in COMPARED.items() if len({m[key] for m in done}) > 1)
