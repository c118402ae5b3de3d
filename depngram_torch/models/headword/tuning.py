"""The three weights of the model, chosen on the dev set."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from rapidfuzz.distance import Levenshtein

from depngram_torch.counts.keys import take, total_by
from depngram_torch.models.headword.lattice import MAX_UNITS, best_paths
from depngram_torch.models.headword.lexicon import Lexicon, kana_of, units
from depngram_torch.models.headword.scorer import Scorer, Weights
from depngram_torch.models.headword.settings import HeadwordSettings
from depngram_torch.text.sentence import Sentence

PAPER = Weights(0.3, 0.7, 0.5)  # PW-DLM_2 in Table 2
TENTHS = [step / 10 for step in range(11)]
PATHS = 100
MAX_CONVERTED = 1000  # dev sentences; three weights need no more


def untuned(settings: HeadwordSettings) -> Weights:
    """The weights that are set, and the paper's for the others."""
    return _grid(settings, [[weight] for weight in PAPER])[0]


def tune(
    settings: HeadwordSettings, scorer: Scorer, lexicon: Lexicon, dev: Sequence[Sentence]
) -> Weights:
    """Make the fewest errors in converting `dev`; without readings, give it the best score.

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


def _grid(settings: HeadwordSettings, axes: list[list[float]]) -> list[Weights]:
    given = [getattr(settings, key) for key in Weights._fields]
    free = (axis if value is None else [value] for value, axis in zip(given, axes, strict=True))
    return [Weights(*point) for point in product(*free)]


def _expected_errors(
    scorer: Scorer, lexicon: Lexicon, dev: Sequence[Sentence]
) -> Callable[[Weights], float]:
    """Character errors, averaged over each list by its scores: smoother than the best's alone."""
    lines = [units(kana_of(sentence)) for sentence in dev]
    paths = best_paths(lines, lexicon, scorer.trigram, PATHS)
    references = ["".join(sentence.words) for sentence in dev]
    pairs = zip(paths.lines.tolist(), paths.spellings, strict=True)
    distances = [Levenshtein.distance(references[line], "".join(words)) for line, words in pairs]
    terms = scorer.terms(paths.corpus)
    errors, rows = torch.tensor(distances).to(terms.parse), paths.lines.to(terms.sentences)
    reading_scores = paths.reading_scores.to(errors)

    def expected(weights: Weights) -> float:
        scores = terms.scores(weights) + reading_scores
        best = scores.new_full((len(dev),), -torch.inf).scatter_reduce_(0, rows, scores, "amax")
        odds = (scores - take(best, rows)).exp()
        sums = total_by(rows, torch.stack([odds * errors, odds], 1), len(dev))
        return float((sums[:, 0] / sums[:, 1]).sum())

    return expected
