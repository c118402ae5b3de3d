"""Training, as in Gao & Suzuki's Section 3.3: tell headwords from function words, learn the links
by an EM-like method, and choose the weights of Eq. 13 on held-out data.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import product

import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.counts import katz
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.errors import UserError
from depngram_torch.io.files import read_lines
from depngram_torch.models.headword.lattice import MAX_UNITS, best_paths
from depngram_torch.models.headword.lexicon import KanaLexicon, kana_of, units
from depngram_torch.models.headword.model import HeadwordModel, HeadwordSettings
from depngram_torch.models.headword.parser import LinkModel, batches, headwords_of
from depngram_torch.models.headword.scorer import MixtureWeights, Scorer, previous
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.indexing import take, total_by
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

FUNCTION_SHARE = 0.45  # of the tokens, where frequency has to stand in for tags

logger = logging.getLogger(__name__)
ROUNDS = 2  # as in the paper's Table 2
PAPER = MixtureWeights(0.3, 0.7, 0.5)  # PW-DLM_2 in Table 2
TENTHS = [step / 10 for step in range(11)]
PATHS = 100  # the N-best lists of Section 4
MAX_CONVERTED = 1000  # dev sentences; three weights need no more


def headword_table(settings: HeadwordSettings, data: Dataset, corpus: Corpus) -> Tensor:
    """The paper's mapping table, [vocabulary]: true for a headword. An unknown word is one."""
    if settings.function_words is not None:
        function = _read_function_mask(settings.function_words, data)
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


def _read_function_mask(path: str, data: Dataset) -> Tensor:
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
        "model.function_words=FILE, or give tagged CoNLL-U, to choose them.",
        len(words),
    )
    return torch.zeros(vocabulary_size, dtype=torch.bool).index_fill_(0, words, True)


class LinkStage(Stage):
    """The EM-like method: parse the corpus, then count its links again.

    Its state is C(wi, wj, R). Everything else is counted once, from the text alone.
    """

    def __init__(self, learner: Learner[HeadwordSettings]) -> None:
        settings, data, runtime = learner.settings, learner.data, learner.runtime
        self.settings, self.runtime, self.size = settings, runtime, len(data.vocabulary)
        self.train, self.dev = learner.train, learner.dev
        is_headword = headword_table(settings, data, self.train).to(runtime.device)
        headwords = headwords_of(self.train, is_headword)
        self.batches = list(batches(headwords, runtime.device))
        tokens, words = Tokens.of(self.train, runtime.device), headwords.ids.to(runtime.device)
        window, smoothing = settings.window, settings.link_smoothing
        links = LinkModel.initial(self.batches, window, self.size, smoothing, runtime.device)
        self.first = Scorer(
            is_headword,
            torch.tensor(len(words) / len(tokens.words), dtype=torch.float64, device=words.device),
            self._katz(list(tokens.history(2)), tokens.words, tokens.words, settings.cutoff),
            self._katz([previous(headwords).to(words.device)], words, words, settings.cutoff),
            self._dependency_bigram(links),
            links,
        )

    def start(self) -> StateDict:
        return {"linked": self.first.links.linked}

    def step(self, state: StateDict, iteration: int) -> Step:
        scorer = self.scorer(state)
        links = scorer.links
        result = {"linked": links.recount(self.batches)}
        moved = (result["linked"] - links.linked).clamp(min=0).sum()
        return Step(
            dict(result),
            result,
            train=self._entropy(scorer, self.train),
            dev=self._entropy(self.scorer(result), self.dev) if len(self.dev) else None,
            scalars={"links_moved": float(moved / result["linked"].sum().clamp(min=1))},
            settled=torch.equal(result["linked"], links.linked),
        )

    def scorer(self, state: StateDict) -> Scorer:
        links = replace(self.first.links, linked=state["linked"])
        return replace(self.first, links=links, dependency_bigram=self._dependency_bigram(links))

    def _entropy(self, scorer: Scorer, corpus: Corpus) -> float:
        """In bits a word, under weights that stay the same from round to round."""
        score = scorer.terms(corpus).scores(untuned(self.settings)).sum()
        return -float(score) / corpus.words / math.log(2)

    def _dependency_bigram(self, links: LinkModel) -> BackoffModel:
        """Eq. 11 with no cut-off. It backs off to Eq. 14, which counts both ends of a link."""
        left, right = links.link_words()
        return self._katz([left], right, torch.cat([left, right]), cutoff=1)

    def _katz(
        self, history: list[Tensor], words: Tensor, unigrams: Tensor, cutoff: int
    ) -> BackoffModel:
        counts = torch.bincount(unigrams, minlength=self.size)
        return katz.estimate(history, words, counts, cutoff, self.runtime.dtype)


class HeadwordLearner(Learner[HeadwordSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("links", ROUNDS, fewest=0)]

    def memory(self) -> MemoryEstimate:
        # Work tensors over the tokens, and over the pairs if two words in three are headwords.
        lengths = self.train.lengths
        pairs = min(int((lengths**2).sum()) * 2 // 9, len(self.data.vocabulary) ** 2)
        return MemoryEstimate(
            device=200 * int((lengths + 1).sum()) + 40 * pairs,
            remedies="lower data.max_length, raise data.min_count, or train on fewer sentences",
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        return self._links

    def model(self, kept: Sequence[StateDict]) -> HeadwordModel:
        data, scorer = self.data, self._links.scorer(kept[0])
        lexicon = KanaLexicon.count(data.train, data.vocabulary, data.preprocessing)
        weights = tune(self.settings, scorer, lexicon, data.dev)
        text = data.vocabulary, data.preprocessing
        return HeadwordModel(self.settings, *text, scorer, weights, lexicon)

    @cached_property
    def _links(self) -> LinkStage:
        return LinkStage(self)


def untuned(settings: HeadwordSettings) -> MixtureWeights:
    """The weights that are set, and the paper's for the others."""
    return _grid(settings, [[weight] for weight in PAPER])[0]


def tune(
    settings: HeadwordSettings, scorer: Scorer, lexicon: KanaLexicon, dev: Sequence[Sentence]
) -> MixtureWeights:
    """The weights that convert `dev` with the fewest errors or, without readings, score it best.

    A score cannot choose the parse weight, which only lowers it, so that stays the paper's.
    """
    typed = [s for s in dev if len(lexicon) and 0 < len(kana_of(s)) <= MAX_UNITS]
    grid = _grid(settings, [TENTHS[:-1], TENTHS, TENTHS if typed else [PAPER.parse_weight]])
    if len(grid) == 1 or not dev:
        return untuned(settings)
    if typed:
        return min(grid, key=_expected_errors(scorer, lexicon, typed[:MAX_CONVERTED]))
    terms = scorer.terms(lexicon.vocabulary.encode_sentences(dev))
    return max(grid, key=lambda weights: float(terms.scores(weights).sum()))


def _grid(settings: HeadwordSettings, axes: list[list[float]]) -> list[MixtureWeights]:
    given = [getattr(settings, key) for key in MixtureWeights._fields]
    free = (axis if value is None else [value] for value, axis in zip(given, axes, strict=True))
    return [MixtureWeights(*point) for point in product(*free)]


def _expected_errors(
    scorer: Scorer, lexicon: KanaLexicon, dev: Sequence[Sentence]
) -> Callable[[MixtureWeights], float]:
    """Character errors, averaged over each list by its scores: smoother than the best's alone."""
    lines = [units(kana_of(sentence)) for sentence in dev]
    paths = best_paths(lines, lexicon, scorer.trigram, PATHS)
    references = ["".join(sentence.words) for sentence in dev]
    pairs = zip(paths.lines.tolist(), paths.spellings, strict=True)
    distances = [Levenshtein.distance(references[line], "".join(words)) for line, words in pairs]
    terms = scorer.terms(paths.corpus)
    errors, rows = torch.tensor(distances).to(terms.parse), paths.lines.to(terms.sentences)
    reading_scores = paths.reading_scores.to(errors)

    def expected(weights: MixtureWeights) -> float:
        scores = terms.scores(weights) + reading_scores
        best = scores.new_full((len(dev),), -torch.inf).scatter_reduce_(0, rows, scores, "amax")
        odds = (scores - take(best, rows)).exp()
        sums = total_by(rows, torch.stack([odds * errors, odds], 1), len(dev))
        return float((sums[:, 0] / sums[:, 1]).sum())

    return expected
