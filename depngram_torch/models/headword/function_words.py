"""Which words are function words. All others are headwords."""

import logging
from collections import Counter
from fnmatch import fnmatchcase

import torch
from torch import Tensor

from depngram_torch.counts.keys import total_by
from depngram_torch.errors import UserError
from depngram_torch.models.headword.settings import HeadwordSettings
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.dataset import Dataset
from depngram_torch.text.files import read_lines
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.vocabulary import BOS, EOS, UNK

FUNCTION_SHARE = 0.45  # of the tokens, where frequency has to stand in for tags

logger = logging.getLogger(__name__)


def headword_table(settings: HeadwordSettings, data: Dataset, corpus: Corpus) -> Tensor:
    """[vocabulary]: true for a headword. An unknown word is one."""
    if settings.function_words is not None:
        function = _listed(settings.function_words, data)
    elif any(sentence.tags for sentence in data.train):
        function = _by_majority(settings.function_tags, data)
    else:
        function = _commonest(corpus, len(data.vocabulary))
    function[[BOS, EOS]] = True
    function[UNK] = False
    return ~function


def read_function_words(
    path: str, preprocessing: Preprocessing, encoding: str | None = None
) -> set[str]:
    """The tokens of a list of words, which is in UTF-8 or else in the corpus's `encoding`."""
    try:
        lines = list(read_lines(path, "utf-8"))
    except UserError:
        lines = list(read_lines(path, encoding))
    return {token for line in lines for token in preprocessing.sentence(line).tokens}


def _listed(path: str, data: Dataset) -> Tensor:
    listed = read_function_words(path, data.preprocessing, data.encoding)
    if not any(word in data.vocabulary for word in listed):
        raise UserError(
            f"{path}: no word of model.function_words is in the training text; "
            "list one word a line, in the text's own case."
        )
    return torch.tensor([word in listed for word in data.vocabulary.words])


def _by_majority(patterns: tuple[str, ...], data: Dataset) -> Tensor:
    """A word is a function word if most of its tokens have a function tag."""
    seen = Counter(
        pair for s in data.train if s.tags for pair in zip(s.tokens, s.tags, strict=True)
    )
    tags = {tag for _, tag in seen}
    function = {t for t in tags if any(t == p or fnmatchcase(t, p) for p in patterns)}
    if not function:
        raise UserError(
            f"No tag of the training data ({' '.join(sorted(tags)[:6])} ...) is in "
            "model.function_tags; name its function tags there, or set model.function_words."
        )
    words = torch.tensor([data.vocabulary.id(token) for token, _ in seen])
    votes = torch.tensor([n if tag in function else -n for (_, tag), n in seen.items()])
    return total_by(words, votes, len(data.vocabulary)) > 0


def _commonest(corpus: Corpus, vocabulary_size: int) -> Tensor:
    counts = torch.bincount(corpus.ids, minlength=vocabulary_size)
    counts[UNK] = 0
    counts, words = counts.sort(descending=True, stable=True)
    words = words[(counts > 0) & (counts.cumsum(0) <= FUNCTION_SHARE * corpus.words)]
    logger.warning(
        "The training text has no tags, so its %d commonest words serve as function words; set "
        "model.function_words=FILE, or data.tag_column for CoNLL-U, to choose them.",
        len(words),
    )
    return torch.zeros(vocabulary_size, dtype=torch.bool).index_fill_(0, words, True)
