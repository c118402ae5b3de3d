"""A model's perplexity or entropy on a text, and the figures of `metrics.json`."""

import logging
import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import torch

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import UNK
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.errors import UserError
from depngram_torch.io.atomic import short_checksum
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.ngrams import SkippingZeros
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.progress import History

logger = logging.getLogger(__name__)


def measure(model: TrainedModel[Any], data: Dataset, stages: Sequence[History]) -> dict[str, Any]:
    curves = ([value for value in stage.train if value is not None] for stage in reversed(stages))
    metrics: dict[str, Any] = {
        "model": model.kind,
        f"train_{model.measure}": next(filter(None, curves), []),
        "train_sentences": len(data.train),
        "train_words": data.train.word_count,
    }
    for split, sentences in (("dev", data.dev or data.repeated_dev), ("test", data.test)):
        if sentences:
            report = evaluate_text(model, [sentences], f"the {split} set")
            report["oov_rate"] = report["oov"] / sum(map(len, sentences))
            metrics |= {f"{split}_{name}": value for name, value in report.items()}
    if data.repeated_dev:
        metrics["dev_is_training_text"] = True
    return {
        **metrics,
        "held_out_sentences": data.held_out,
        "skipped_sentences": data.skipped,
        "vocabulary_size": len(model.vocabulary),
        # Perplexities compare only between runs that agree in these two.
        "vocabulary_checksum": short_checksum("\n".join(sorted(model.vocabulary.words))),
        "test_checksum": tokens_checksum(data.test),
        "chosen_iterations": {stage.name: stage.chosen for stage in stages},
        "curves": {stage.name: {"train": stage.train, "dev": stage.dev} for stage in stages},
        **model.summary(),
    }


def tokens_checksum(sentences: Sequence[Sentence]) -> str:
    return short_checksum("\n".join(map("\t".join, map(attrgetter("tokens"), sentences))))


def evaluate_text(
    model: TrainedModel[Any], chunks: Iterable[list[Sentence]], source: str
) -> dict[str, Any]:
    """Over the sentences that the model takes."""
    held: list[Sentence] = []
    counts = {"sentences": 0, "words": 0, "oov": 0}
    log_prob, known_log_prob, impossible = 0.0, 0.0, 0
    for chunk in chunks:
        taken = list(filter(model.takes, chunk))
        counts["sentences"] += len(taken)
        counts["words"] += sum(map(len, taken))
        corpus = model.vocabulary.encode_sentences(taken)
        counts["oov"] += int((corpus.ids == UNK).sum())
        if isinstance(model, SkippingZeros) and model.has_zeros:
            held += taken
        else:
            scores = model.log_probs(taken)
            log_prob += float(scores.sum())
            impossible += int(scores.isneginf().sum())
            if isinstance(model, WordByWord):
                known_log_prob += _known_log_prob(model, taken, corpus, scores)
    if not counts["sentences"]:
        raise UserError(f"{source} has no sentence to score; give text with one sentence a line.")
    if isinstance(model, SkippingZeros) and model.has_zeros:
        report = model.perplexity_report(held)
        return report | {name: count for name, count in counts.items() if name not in report}
    if impossible:
        logger.warning(
            f"The model cannot produce {impossible:,} of the sentences in {source}, so its "
            f"{model.measure} is infinite (null in JSON); task=score gives them -inf."
        )
    if model.measure == "entropy":
        return {"entropy": -log_prob / counts["words"] / math.log(2), **counts}
    totals = {"": (log_prob, counts["words"])}
    if isinstance(model, WordByWord):  # KenLM's "excluding OOVs", and SRILM's usual figure
        totals["_without_oov"] = known_log_prob, counts["words"] - counts["oov"]
    report = {}
    for suffix, (total, words) in totals.items():
        report[f"perplexity{suffix}"] = _exp(-total / words) if words else math.inf
        report[f"perplexity_with_eos{suffix}"] = _exp(-total / (words + counts["sentences"]))
    return report | counts


def _known_log_prob(
    model: WordByWord[Any], sentences: list[Sentence], corpus: Corpus, scores: torch.Tensor
) -> float:
    """Σ ln p over the known words and the ends. `corpus` and `scores` are the sentences' own."""
    rows = torch.repeat_interleave(corpus.lengths)[corpus.ids == UNK].unique()
    total = float(scores.index_fill(0, rows, 0).sum())  # of the sentences with no unknown word
    if len(rows):
        bits = torch.cat(model.surprisals([sentences[row] for row in rows.tolist()]))
        known = Tokens.of(corpus.select(rows), bits.device).words != UNK
        total -= math.log(2) * float(bits[known].sum())
    return total


def _exp(exponent: float) -> float:
    try:
        return math.exp(exponent)
    except OverflowError:
        return math.inf
