"""The probability and the perplexity of each record's text."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from depngram_torch.corpus.documents import Document
from depngram_torch.corpus.vocabulary import UNK
from depngram_torch.io.tables import unused_name
from depngram_torch.protocol.model import TrainedModel

Scores = tuple[float | None, int, int, float | None]  # in the order of `score_names`


def score_names(model: TrainedModel[Any], taken: Collection[str] = ()) -> list[str]:
    """What the scores are called beside the fields `taken`, to which they give way."""
    return [unused_name(name, taken) for name in ("log_prob", "words", "oov", model.measure)]


def document_scores(model: TrainedModel[Any], documents: Sequence[Document]) -> list[Scores]:
    """ln P, the words, the unknown words, and the perplexity (or the entropy) of each document.

    The first and the last are None if it has no words, or a sentence past the length limit.
    """
    sentences = [sentence for document in documents for sentence in document.sentences]
    counts = np.array([len(document.sentences) for document in documents], np.int64)
    owners = np.arange(len(documents), dtype=np.int64).repeat(counts)  # [sentences]
    corpus = model.vocabulary.encode_sentences(sentences)
    lengths = corpus.lengths.numpy()
    sentence_log_probs = np.where(lengths > 0, model.log_probs(sentences).numpy(), 0)
    log_probs = np.bincount(owners, sentence_log_probs, len(documents))
    words = np.bincount(owners, lengths, len(documents)).astype(np.int64)
    oov = np.bincount(owners.repeat(lengths)[corpus.ids.numpy() == UNK], None, len(documents))
    with np.errstate(all="ignore"):
        nats = -log_probs / words
        measures = np.exp(nats) if model.measure == "perplexity" else nats / math.log(2)
    columns = (column.tolist() for column in (log_probs, words, oov, measures))
    return [
        (None, count, unknown, None) if math.isnan(measure) else (log_prob, count, unknown, measure)
        for log_prob, count, unknown, measure in zip(*columns, strict=True)
    ]
