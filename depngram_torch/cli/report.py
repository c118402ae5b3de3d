"""What `train.py` reports at its end: the figures of one run, or the table of a sweep."""

import csv
import io
import logging
import re
import shlex
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from depngram_torch.cli import console
from depngram_torch.cli.app import command_name
from depngram_torch.cli.arguments import key_of, swept_keys
from depngram_torch.cli.curves import CURVES, PICTURE, write_curves
from depngram_torch.errors import UserError
from depngram_torch.io import atomic, overwriting
from depngram_torch.settings import spell
from depngram_torch.training.folder import RunFolder

if TYPE_CHECKING:  # these load PyTorch
    from depngram_torch.cli.gaps import Gap
    from depngram_torch.training.loop import Outcome

FIGURES = {
    "dev_perplexity": "dev perplexity",
    "test_perplexity": "test perplexity",
    "test_perplexity_with_eos": "  counting </s>",
    "dev_entropy": "dev bits a word",
    "test_entropy": "test bits a word",
}
ACCURACIES = {"directed": "heads", "labelled": "labelled", "upos": "tags"}
PLAIN_TEXT = re.compile(r"\w[^\x00-\x1f\x7f-\x9f'\\]{0,79}")  # which `echo` passes on as it is
EXAMPLE_LENGTH = 30  # characters


def format_summary(folder: RunFolder, metrics: dict[str, Any]) -> str:
    from depngram_torch.models.registry import family  # these load PyTorch
    from depngram_torch.protocol.trees import Linking, Parsing

    rows = {label: format_figure(metrics[key]) for key, label in FIGURES.items() if key in metrics}
    if words := metrics.get("cross_validated_words"):
        shares = {label: metrics.get(f"cross_validated_{key}") for key, label in ACCURACIES.items()}
        known = [f"{label} {share:.1%}" for label, share in shares.items() if share is not None]
        rows["cross-validated"] = f"{', '.join(known)}, of {words:,} words"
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
    parses = issubclass(family(metrics["model"]).model, (Parsing, Linking))
    task = "task=parse format=text" if parses and metrics.get("has_trees", True) else "task=score"
    example = _example_sentence(folder)
    command = f"{evaluate} {task} input={'-' if example else 'FILE'}"
    steps = [
        *([evaluate] if folder.test_set.exists() else []),
        f"echo {shlex.quote(example)} | {command}" if example else command,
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


def _example_sentence(folder: RunFolder) -> str:
    """A short one of the test set, so that it is in the model's language; or none."""
    from depngram_torch.models.store import read_description

    sentences = folder.read_test_set()[:100] if folder.test_set.exists() else []
    join = read_description(folder.path).preprocessing.joined
    texts = [text for s in sentences if PLAIN_TEXT.fullmatch(text := join(s.tokens))]
    return min(texts, key=lambda text: abs(len(text) - EXAMPLE_LENGTH), default="")


def format_figure(value: float | None) -> str:
    """Three decimals. `metrics.json` holds an infinity as None."""
    return "inf" if value is None else f"{value:.3f}"


logger = logging.getLogger(__name__)

ROWS, SWEPT, TABLE = ".rows", "swept.txt", "results.csv"
GAPS = ("dev_gap", "dev_gap_low", "dev_gap_high")
COUNTS = ("vocabulary_size", "parameters", "seconds", "iterations_kept")
COMPARED = {"vocabulary_checksum": "different vocabularies", "test_checksum": "different test sets"}

Row = dict[str, Any]


def job_name() -> str:
    """This job's own keys, as a legend shows them and a folder may be named: `order=3,seed=1`."""
    hydra = HydraConfig.get()
    swept = Path(hydra.sweep.dir, ROWS, SWEPT).read_text(encoding="utf-8").split()
    values = {key: value for key, value in _job_keys().items() if key in swept}
    ends = [key.rpartition(".")[2] for key in values]
    parts = []
    for (key, value), end in zip(values.items(), ends, strict=True):
        short = "/".join(value.split("/")[-2:])  # corpora often differ only in their folder
        parts.append(f"{end if ends.count(end) == 1 else key}={short}")
    name = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", ",".join(parts))
    return name.encode(errors="replace")[:200].decode(errors="ignore").strip(". ")


def _job_keys() -> dict[str, str]:
    overrides = HydraConfig.get().overrides.task
    return {key_of(item): item.partition("=")[2].strip("'") for item in overrides}


def run_sweep_job(train: Callable[[], "Outcome"]) -> dict[str, Any]:
    """Train, save the job's row, and return its metrics. A refused job does not end the sweep."""
    from depngram_torch.cli.gaps import score_dev

    hydra = HydraConfig.get()
    logger.info(f"Job {hydra.job.num}: {' '.join(hydra.overrides.task)}")
    row: Row = {
        "job": hydra.job.num,
        "name": job_name(),
        "keys": _job_keys(),
        "metrics": {},
        "error": None,
    }
    try:
        outcome = train()
        row |= {"metrics": dict(outcome.metrics), "dev": score_dev(outcome)}
        kept = list(row["metrics"]["chosen_iterations"].values())
        row["metrics"]["iterations_kept"] = spell(kept[0] if len(kept) == 1 else kept or "")
    except UserError as error:
        logger.error(f"job {hydra.job.num}: {console.explain(error)}")
        row["error"] = str(error)
    atomic.write_json(Path(hydra.sweep.dir) / ROWS / f"{hydra.job.num}.json", row)
    return row["metrics"]


class Table(Callback):
    """Gathers the rows, which jobs leave in files since they may run in other processes."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        params = config.hydra.sweeper.get("params") or {}
        words = [*(f"{k}={v}" for k, v in params.items()), *config.hydra.overrides.task]
        with console.exiting():
            _refuse_users_results(folder)
            shutil.rmtree(folder / ROWS, ignore_errors=True)
            atomic.write_text(folder / ROWS / SWEPT, "\n".join(swept_keys(words)))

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


def _refuse_users_results(folder: Path) -> None:
    """Raise if a file by the name of a sweep's is in a folder where we have made no sweep."""
    record = folder / "multirun.yaml"  # Hydra's, which names this module's callback
    if not (record.is_file() and b"depngram_torch." in record.read_bytes()):
        for path in (record, folder / TABLE, folder / CURVES, folder / PICTURE):
            if path.exists():
                raise overwriting.not_ours(path)


def _report(folder: Path, rows: list[Row]) -> None:
    best, gaps = _compare(rows)
    cells = tabulate(rows, gaps)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(cells)
    atomic.write_text(folder / TABLE, text.getvalue())
    cells = tabulate(rows, {})  # on the screen, the gaps have lines of their own
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for line in cells:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    if best:
        print(f"\nJob {best['job']} is best on dev: {best['name']}")
        for job, gap in gaps.items():
            if job != best["job"]:
                print(f"  Job {job} {_describe(gap)}.")
    drawn = f", and the curves in {CURVES} and {PICTURE}" if write_curves(folder, rows) else ""
    print(f"\nThe table is in {folder / TABLE}{drawn}. To look closer:")
    print(f"  tensorboard --logdir {shlex.quote(str(folder))}", flush=True)
    if differences := _differences(rows):
        logger.warning(f"These jobs have {differences}, so their figures do not compare.")


def _describe(gap: "Gap") -> str:
    if max(map(abs, gap)) < 5e-4:  # it would show as 0.000
        return "ties with it"
    doubt = ", which may be chance" if gap.low <= 0 else ""
    return f"is {gap.gap:.3f} behind (95% interval {gap.low:.3f} to {gap.high:.3f}){doubt}"


def tabulate(rows: list[Row], gaps: dict[int, "Gap"]) -> list[list[str]]:
    """A header and a line for each job: the keys that vary, the figures, and any warning."""
    keys = dict.fromkeys(key for row in rows for key in row["keys"])
    swept = [key for key in keys if len({row["keys"].get(key) for row in rows}) > 1]
    names = [name for name in (*FIGURES, *COUNTS) if any(name in row["metrics"] for row in rows)]
    names += GAPS if gaps else []
    differences = _differences(rows)
    cells = [["job", *swept, *names, "warning"]]
    for row in rows:
        metrics = row["metrics"]
        shown = {n: format_figure(v) if n in FIGURES else str(v) for n, v in metrics.items()}
        shown |= zip(GAPS, map(format_figure, gaps.get(row["job"], ())), strict=False)
        cells.append(
            [
                str(row["job"]),
                *(row["keys"].get(key, "") for key in swept),
                *(shown.get(name, "") for name in names),
                f"failed: {' '.join(row['error'].split())}" if row["error"] else differences,
            ]
        )
    return cells if any(line[-1] for line in cells[1:]) else [line[:-1] for line in cells]


def _compare(rows: list[Row]) -> tuple[Row | None, dict[int, "Gap"]]:
    """The job with the lowest figure on dev, if there are several that compare, and their gaps."""
    from depngram_torch.cli.gaps import estimate_gap

    done = [row for row in rows if not row["error"]]
    if any(row["metrics"].get("dev_is_training_text") for row in done):
        return None, {}
    sizes = {row["metrics"].get("dev_words") for row in done}
    if len(done) > 1 and len(sizes) == 1 and not _differences(rows):
        for measure in ("perplexity", "entropy"):
            if all(row["metrics"].get(f"dev_{measure}") is not None for row in done):
                best = min(done, key=lambda row: row["metrics"][f"dev_{measure}"])
                gaps = {row["job"]: estimate_gap(row["dev"], best["dev"], measure) for row in done}
                return best, {job: gap for job, gap in gaps.items() if gap}
    return None, {}


def _differences(rows: list[Row]) -> str:
    done = [row["metrics"] for row in rows if not row["error"]]
    return " and ".join(text for key, text in COMPARED.items() if len({m[key] for m in done}) > 1)
