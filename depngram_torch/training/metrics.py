"""The contents of `metrics.json`."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

from depngram_torch.models.base import LanguageModel
from depngram_torch.runtime.atomic import encoded
from depngram_torch.text.dataset import Dataset
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.progress import History
from depngram_torch.training.quality import quality

ANNOTATIONS = ("tags", "heads", "labels", "readings")


def measure(model: LanguageModel[Any], data: Dataset, stages: Sequence[History]) -> dict[str, Any]:
    curves = ([value for value in stage.train if value is not None] for stage in reversed(stages))
    metrics: dict[str, Any] = {
        "model": model.kind,
        f"train_{model.measure}": next(filter(None, curves), []),
        "train_sentences": len(data.train),
        "train_words": sum(map(len, data.train)),
    }
    for split, sentences in (("dev", data.dev), ("test", data.test)):
        if sentences:
            report = quality(model, [sentences], f"the {split} set")
            report["oov_rate"] = report["oov"] / sum(map(len, sentences))
            metrics |= {f"{split}_{name}": value for name, value in report.items()}
    return {
        **metrics,
        "skipped_sentences": data.skipped,
        "vocabulary_size": len(model.vocabulary),
        # Perplexities compare only between runs that agree in these two.
        "vocabulary_checksum": _checksum(["\n".join(sorted(model.vocabulary.words))]),
        "test_checksum": _checksum(_token_lines(data.test)),
        "chosen_iterations": {stage.name: stage.chosen for stage in stages},
        "curves": {stage.name: {"train": stage.train, "dev": stage.dev} for stage in stages},
        **model.summary(),
    }


def sentence_checksums(data: Dataset) -> dict[str, str]:
    """Of all that a model can learn from, for each split."""
    checksums = {}
    for split in ("train", "dev", "test"):
        sentences = getattr(data, split)
        notes = (json.dumps(list(map(attrgetter(name), sentences))) for name in ANNOTATIONS)
        checksums[split] = _checksum([*_token_lines(sentences), *notes])
    return checksums


def _token_lines(sentences: Sequence[Sentence]) -> list[str]:
    return ["\n".join(map("\t".join, map(attrgetter("tokens"), sentences)))]


def _checksum(texts: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for text in texts:
        digest.update(encoded(text))
    return digest.hexdigest()[:16]
