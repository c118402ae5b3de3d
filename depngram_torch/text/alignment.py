"""Where each token stands in the text as it was typed."""

from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from functools import partial
from itertools import accumulate, pairwise
from unicodedata import normalize

import regex

from depngram_torch.text.preprocessing import Preprocessing, inside_markers

Span = tuple[int, int]  # text[start:end]

GRAPHEME = regex.compile(r"\X")


def token_spans(
    text: str, preprocessing: Preprocessing, words: Sequence[str] | None = None
) -> list[Span]:
    """A span of `text` for each of `preprocessing.words(text)`, which may be passed as `words`.

    Punctuation has spans even if the model drops it; `Sentence.kept` numbers the others. Spans are
    in order and never overlap. Between them is only what the tokenizer discards: white space,
    control characters, and `<s>` and `</s>` around the text. A span is empty if its token has no
    character of its own, as when one typed character gives two tokens.

    >>> text = "Don’t  go."
    >>> [text[start:end] for start, end in token_spans(text, Preprocessing("moses"))]
    ['Don', '’t', 'go', '.']
    """
    offset, inner = inside_markers(text)
    words = preprocessing.words(text) if words is None else words
    spans = _exact_spans(inner, words)
    if spans is None:
        spans = _normalised_spans(inner, words)
    return [(start + offset, end + offset) for start, end in spans] if offset else spans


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


def _normalised_spans(text: str, words: Sequence[str]) -> list[Span]:
    """The spans of words that were cut from the composed (NFC) text, and perhaps respelt."""
    composed, typed_at = _converted(text, partial(normalize, "NFC"))
    joined = "".join(words)
    used = set(joined)
    places = [at for at, c in enumerate(composed) if c in used or not (c.isspace() or c < " ")]
    kept = "".join(composed[at] for at in places)
    bounds = list(accumulate(map(len, words), initial=0))
    if len(kept) != len(joined):  # a character may be respelt, but seldom is one added or lost
        matched = _matched_bounds(joined, kept)
        bounds = [matched[bound] for bound in bounds]
    starts = [*(typed_at[at] for at in places), len(text)]
    return [
        (starts[first], typed_at[places[last - 1] + 1] if last > first else starts[first])
        for first, last in pairwise(bounds)
    ]


def _converted(text: str, convert: Callable[[str], str]) -> tuple[str, list[int]]:
    """`convert(text)`, and for each position in it, up to its end, the position in `text`."""
    parts, typed_at = [], []
    for grapheme in GRAPHEME.finditer(text):
        part, (start, end) = convert(grapheme[0]), grapheme.span()
        # Composition shortens a grapheme at its start, where the letter takes in its marks.
        absorbed = max(end - start - len(part), 0)
        typed_at += [start, *(min(start + absorbed + n, end) for n in range(1, len(part)))]
        parts.append(part)
    return "".join(parts), [*typed_at, len(text)]


def _matched_bounds(source: str, target: str) -> list[int]:
    """For each position in `source`, up to its end, the matching position in `target`."""
    bounds = []
    for _, first, last, start, end in SequenceMatcher(None, source, target, False).get_opcodes():
        bounds += [min(start + n, end) for n in range(last - first)]
    return [0, *bounds[1:], len(target)]
