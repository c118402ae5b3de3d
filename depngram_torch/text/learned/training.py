"""Fits the learned tokenizer to the words of given trees."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, count, pairwise
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from depngram_torch.io.conllu import ConlluSentence
from depngram_torch.text.learned.evidence import RUN, UNSPACED_RUN, fold
from depngram_torch.text.learned.features import Chunk, contraction_features, space_features
from depngram_torch.text.learned.tokenizer import (
    Cuts,
    LearnedTokenizer,
    Token,
    exception_key,
    next_kind,
    space_shape,
)

PENALTY = 0.2  # on the squared weights
STEPS = 150


class Given(NamedTuple):
    """A tree's tokens, and its text between spaces with the cuts in it."""

    tokens: list[Token]
    spaced: list[bool]  # after each token
    chunks: list[tuple[str, Cuts]]


class Example(NamedTuple):
    features: list[str]
    target: bool
    prior: float = 0.0


def learn_tokenizer(trees: Sequence[ConlluSentence], raw: Sequence[str]) -> LearnedTokenizer:
    given = list(map(_read, trees))
    model = LearnedTokenizer()
    contractions: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for sentence in given:
        model.evidence.words.update(_words(sentence))
        for form, words in sentence.tokens:
            model.spaced_shapes.update(space_shape(*pair) for pair in pairwise(form.split()))
            if fold(form) != fold("".join(words)):
                contractions[fold(form)][tuple(map(str.lower, words))] += 1
    model.contractions = {
        form: list(own.most_common(1)[0][0]) for form, own in contractions.items()
    }
    splits = {split for sentence in given for split in _splits(sentence)}
    model.evidence.affixes.update(_affixes(splits))
    lines = dict.fromkeys(normalize("NFC", line) for line in raw)
    lines |= dict.fromkeys(" ".join(chunk for chunk, _ in own.chunks) for own in given)
    parts = {word for words in model.contractions.values() for word in words}
    model.evidence.add_text(lines, None if "a a" in model.spaced_shapes else parts)
    model.weights = _fit([example for own in given for example in _examples(own, model)])
    model.exceptions = _exceptions(given, model)
    return model


def _read(tree: ConlluSentence) -> Given:
    tree = tree.copy()
    tree.take_spaces_from(tree.text or "")
    forms = {row.id: " ".join(normalize("NFC", row.form).split()) or "_" for row in tree.rows}
    given, chunk, cuts = Given([], [], []), "", Cuts()
    for row in (rows := list(tree.tokens())):
        first, _, last = row.id.partition("-")
        numbers = map(str, range(int(first), min(int(last or first), len(forms)) + 1))
        form = forms[row.id]
        words = tuple(forms[number] for number in numbers if number in forms) or (form,)
        given.tokens.append(Token(form, words))
        given.spaced.append(row.space_after or row is rows[-1])
        cuts += [(len(chunk), False)] if chunk else []
        if fold(form) == fold("".join(words)) and " " not in form:
            cuts += [(len(chunk) + end, True) for end in accumulate(map(len, words[:-1]))]
        *finished, chunk = (chunk + form + " " * given.spaced[-1]).split(" ")
        for own in finished:
            given.chunks.append((own, cuts))
            cuts = []
    return given


def _words(sentence: Given) -> list[str]:
    return [fold(word) for token in sentence.tokens for word in token.words]


def _splits(sentence: Given) -> Iterator[tuple[str, str]]:
    """Both sides of each cut between letters."""
    for chunk, cuts in sentence.chunks:
        for run in RUN.finditer(text := fold(chunk)) if cuts else ():
            for cut, _ in cuts:
                if run.start() < cut < run.end() and not UNSPACED_RUN.search(run[0]):
                    yield text[run.start() : cut], text[cut : run.end()]


def _affixes(splits: set[tuple[str, str]]) -> list[str]:
    return [affix for left, right in sorted(splits) for affix in (f"{left}-", f"-{right}")]


def _examples(sentence: Given, model: LearnedTokenizer) -> list[Example]:
    """With the sentence's own words unknown, as those of a new one may be."""
    evidence, examples = model.evidence, []
    evidence.words.subtract(_words(sentence))
    evidence.affixes.subtract(affixes := _affixes(set(_splits(sentence))))
    following = [chunk for chunk, _ in sentence.chunks[1:]] + [""]
    for (chunk, cuts), after in zip(sentence.chunks, map(next_kind, following), strict=True):
        is_inside = dict(cuts)
        own = Chunk(chunk, after, evidence)
        for gap in own.gaps():
            examples.append(Example(gap.features, gap.position in is_inside, gap.prior))
            if gap.position in is_inside:
                examples.append(
                    Example(own.multiword_features(gap.position), is_inside[gap.position])
                )
    forms = [token.form for token in sentence.tokens]
    for place, (form, words) in enumerate(sentence.tokens):
        if parts := model.contractions.get(fold(form)):
            examples.append(
                Example(contraction_features(forms, place, parts, evidence), len(words) > 1)
            )
        pairs = [(pair, True) for pair in pairwise(form.split())]
        if sentence.spaced[place] and forms[place + 1 :]:
            pairs.append(((form.split()[-1], forms[place + 1].split()[0]), False))
        for pair, is_one_word in pairs:
            if space_shape(*pair) in model.spaced_shapes:
                examples.append(Example(space_features(*pair, evidence), is_one_word))
    evidence.words.update(_words(sentence))
    evidence.affixes.update(affixes)
    return examples


def _fit(examples: list[Example]) -> dict[str, float]:
    """Logistic regression by full-batch Adagrad, in NumPy so that every process gets the same."""
    numbers: dict[str, int] = defaultdict(count().__next__)
    columns = np.array([numbers[name] for own in examples for name in own.features], np.int64)
    rows = np.repeat(np.arange(len(examples)), [len(own.features) for own in examples] or 0)
    targets, priors = np.array([(own.target, own.prior) for own in examples]).reshape(-1, 2).T
    weights, squares = np.zeros(len(numbers)), np.full(len(numbers), 1e-2)
    for _ in range(STEPS):
        scores = priors + np.bincount(rows, weights[columns], len(examples))
        errors = (1 + np.tanh(scores / 2)) / 2 - targets
        gradient = np.bincount(columns, errors[rows], len(numbers)) + PENALTY * weights
        squares += gradient**2
        weights -= 0.3 * gradient / np.sqrt(squares)
    return {name: w for name, w in zip(numbers, weights.round(2).tolist(), strict=True) if w}


def _exceptions(given: list[Given], model: LearnedTokenizer) -> dict[str, Cuts]:
    """So that a chunk is always cut as the trees mostly cut it."""
    seen: dict[tuple[str, str], None] = {}
    votes: dict[str, Counter[tuple[tuple[int, bool], ...]]] = defaultdict(Counter)
    for sentence in given:
        following = [chunk for chunk, _ in sentence.chunks[1:]] + [""]
        for (chunk, cuts), after in zip(sentence.chunks, map(next_kind, following), strict=True):
            seen[chunk, after] = None
            votes[exception_key(chunk, after)][tuple(cuts)] += 1
    usual = {key: list(own.most_common(1)[0][0]) for key, own in votes.items()}
    keys = ((exception_key(*own), own) for own in seen)
    return {key: usual[key] for key, own in keys if model.cuts(*own) != usual[key]}
