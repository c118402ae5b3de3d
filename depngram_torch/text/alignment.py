"""Where each token stands in the text as it was typed."""

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from functools import lru_cache
from itertools import accumulate, pairwise
from unicodedata import normalize

import regex

from depngram_torch.text.learned.tokenizer import Token, learned_tokenizer
from depngram_torch.text.pieces import WORD_START, piece_model, spelling
from depngram_torch.text.preprocessing import Preprocessing, inside_markers

Span = tuple[int, int]  # text[start:end]

GRAPHEME = regex.compile(r"\X")
DISCARDED = frozenset([*map(chr, range(ord(" "))), WORD_START])  # by some tokenizers


def token_spans(
    text: str, preprocessing: Preprocessing, words: Sequence[str] | None = None
) -> list[Span]:
    """A span of `text` for each of `preprocessing.words(text)`, which may be passed as `words`.

    Punctuation has spans even if the model drops it; `Sentence.kept` numbers the others. Spans are
    in order and never overlap. Between them is only what the tokenizer discards: white space,
    control characters, and `<s>` and `</s>` around the text. A span is empty if its token has no
    character of its own: a lone `▁` stands at the start of its word, and the second of two tokens
    that one typed character gives stands at that character's end.

    >>> text = "Don’t  go."
    >>> [text[start:end] for start, end in token_spans(text, Preprocessing("moses"))]
    ['Don', '’t', 'go', '.']
    """
    offset, inner = inside_markers(text)
    words = preprocessing.words(text) if words is None else words
    spans = _exact_spans(inner, words)
    if spans is None and (tokens := multiword_tokens(text, preprocessing, words)):
        forms = [token.form for token in tokens]
        whole = _exact_spans(inner, forms) or _normalised_spans(inner, forms, preprocessing)
        spans = [span for pair in zip(tokens, whole, strict=True) for span in _word_spans(*pair)]
    elif spans is None:
        spans = _normalised_spans(inner, words, preprocessing)
    return [(start + offset, end + offset) for start, end in spans] if offset else spans


def multiword_tokens(text: str, preprocessing: Preprocessing, words: Sequence[str]) -> list[Token]:
    """All the tokens of `text`, if a learned tokenizer made several of `words` from one."""
    if preprocessing.learned is None:
        return []
    tokens = learned_tokenizer(preprocessing.learned).tokens(inside_markers(text)[1])
    is_same = [word for token in tokens for word in token.words] == list(words)
    return tokens if is_same and len(tokens) < len(words) else []


def _word_spans(token: Token, span: Span) -> list[Span]:
    """Where the words do not spell their token, as de and le do not du, the first has it all."""
    start, end = span
    if "".join(token.words) == token.form and len(token.form) == end - start:
        return list(pairwise(accumulate(map(len, token.words), initial=start)))
    return [span] + [(end, end)] * (len(token.words) - 1)


def _exact_spans(text: str, words: Sequence[str]) -> list[Span] | None:
    """The spans, if the words are the text's own pieces with only white space between them."""
    spans, end = [], 0
    for word in words:
        start = text.find(word, end)
        if start < 0 or (start > end and not text[end:start].isspace()):
            return None
        end = start + len(word)
        spans.append((start, end))
    return None if text[end:].strip() else spans


def _normalised_spans(text: str, words: Sequence[str], preprocessing: Preprocessing) -> list[Span]:
    """The spans of words that were cut from a normalised text, and perhaps respelt."""
    spellings = list(map(spelling, words)) if preprocessing.has_subwords else words
    joined = "".join(spellings)
    used = set(joined)
    kept = [
        (character, span)
        for character, span in _normalised_characters(text, preprocessing)
        if character in used or not (character.isspace() or character in DISCARDED)
    ]
    bounds = list(accumulate(map(len, spellings), initial=0))
    if len(kept) != len(joined):  # a character may be respelt, but seldom is one added or lost
        matched = _matched_bounds(joined, "".join(character for character, _ in kept))
        bounds = [matched[bound] for bound in bounds]
    spans, end = [], 0
    for word, (first, last) in zip(words, pairwise(bounds), strict=True):
        if last > first:
            start, end = kept[first][1][0], kept[last - 1][1][1]
        elif word == WORD_START and first < len(kept):
            start = end = kept[first][1][0]
        else:
            start = end
        spans.append((start, end))
    return spans


def _normalised_characters(text: str, preprocessing: Preprocessing) -> Iterator[tuple[str, Span]]:
    """Each character that the tokenizer sees, and the span of `text` that it came from."""
    for grapheme in GRAPHEME.finditer(text):
        start, end = grapheme.span()
        characters = _normalised(grapheme[0], preprocessing)
        # Normalising shortens a grapheme at its start, where the letter takes in its marks.
        after = min(end, max(end - len(characters), start) + 1)
        for character in characters:
            yield character, (start, after)
            start, after = after, min(after + 1, end)


@lru_cache(maxsize=1 << 14)
def _normalised(grapheme: str, preprocessing: Preprocessing) -> str:
    if preprocessing.pieces is None:
        return normalize("NFC", grapheme)
    return piece_model(preprocessing.pieces).normalised(preprocessing.fold(grapheme))


def _matched_bounds(source: str, target: str) -> list[int]:
    """For each position in `source`, up to its end, the matching position in `target`."""
    bounds = []
    for _, first, last, start, end in SequenceMatcher(None, source, target, False).get_opcodes():
        bounds += [min(start + n, end) for n in range(last - first)]
    return [0, *bounds[1:], len(target)]
