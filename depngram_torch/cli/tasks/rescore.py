"""The best hypothesis of each N-best list, and the error rates as JSON."""

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from depngram_torch.cli.output import refuse_to_overwrite, results
from depngram_torch.cli.request import Request
from depngram_torch.errors import UserError
from depngram_torch.settings import spell
from depngram_torch.tasks.error_rates import Unit
from depngram_torch.tasks.nbest import NBest, json_line, read_json_lines
from depngram_torch.tasks.nbest_kaldi import read_kaldi
from depngram_torch.tasks.rescore import Judge, ScoredLists, Weights, score_lists
from depngram_torch.text.files import source_name
from depngram_torch.text.tokenizers import Tokenizer


@dataclass(frozen=True)
class Options:
    lm_weight: tuple[float, ...] | None = None
    word_bonus: float | None = None
    tune: str | None = None
    unit: Unit = "word"
    tokenizer: tuple[Tokenizer | None, ...] | None = None
    acoustic_scale: float = 1.0

    def __post_init__(self) -> None:
        if (self.lm_weight is None) == (self.tune is None):
            raise UserError(
                "Give one of tune=FILE, N-best lists with references to choose the weights on, "
                "and lm_weight=0.3, a fixed weight."
            )
        numbers = *(self.lm_weight or ()), self.word_bonus or 0, self.acoustic_scale
        if not all(map(math.isfinite, numbers)):
            raise UserError("lm_weight, word_bonus and acoustic_scale must be finite numbers.")


def run(options: Options, request: Request) -> int:
    if request.input is None:
        raise UserError("This task needs N-best lists; add input=FILE, or input=- for a pipe.")
    refuse_to_overwrite(request.output, options.tune)
    models = len(request.checkpoints)
    tokenizers = options.tokenizer or (None,)
    tokenizers *= models if len(tokenizers) == 1 else 1
    for key, values in (("lm_weight", options.lm_weight), ("tokenizer", tokenizers)):
        if values is not None and len(values) != models:
            raise UserError(f"{key}={spell(values)} needs one entry for each of {models} models.")
    paths = [path for path in (request.input, options.tune) if path is not None]
    lists = {path: _read(path, options, request) for path in dict.fromkeys(paths)}
    judges = list(map(Judge, map(request.load, request.checkpoints), tokenizers))
    scored = {p: score_lists(lists[p], judges, options.unit, source_name(p)) for p in lists}
    if options.tune is None:
        weights, tuning = Weights(options.lm_weight or (), options.word_bonus or 0.0), {}
    else:
        weights = scored[options.tune].tune(options.word_bonus, request.seed)
        on_dev = scored[options.tune].report(weights)
        tuning = {f"tune_{key}": on_dev[key] for key in ("error_rate", "baseline_error_rate")}
    report = scored[request.input].report(weights) | tuning
    if request.output is not None:
        with results(request.output) as out:
            _write_choices(scored[request.input], weights, _is_kaldi(request.input), out)
    elif not report["references"]:
        logging.getLogger(__name__).warning(
            f"{request.source} has no references to score against; add output=FILE for the choices."
        )
    if request.output != "-":
        print(json.dumps(report))
    return 0


def _is_kaldi(path: str) -> bool:
    return path != "-" and Path(path).expanduser().is_dir()


def _read(path: str, options: Options, request: Request) -> list[NBest]:
    if _is_kaldi(path):
        return read_kaldi(Path(path).expanduser(), options.acoustic_scale, request.encoding)
    return read_json_lines(path, request.encoding)


def _write_choices(scored: ScoredLists, weights: Weights, as_kaldi: bool, out: TextIO) -> None:
    for nbest, index in zip(scored.lists, scored.choose(weights).tolist(), strict=True):
        text = nbest.hypotheses[index].text
        if as_kaldi:
            print(f"{nbest.id} {text}".rstrip(" "), file=out)
        else:
            print(json_line({"id": nbest.id, "text": text, "index": index}), file=out)
