"""Warnings about text that is probably not being read as its user means."""

import logging
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import regex

from depngram_torch.corpus.vocabulary import SPECIALS, UNK, Vocabulary
from depngram_torch.text.pieces import WORD_START
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import MARK_SPLITTERS, Tokenizer

logger = logging.getLogger(__name__)

T = TypeVar("T")

SAMPLE_SENTENCES = 1000
SAMPLE_WORDS = 200  # of each sentence
SUSPECT_SHARE = 0.25  # of sentences
HIGH_UNKNOWN_RATE = 0.2
MISMATCH_RATE = 0.01  # of the words, if another way of reading the text would make them known
# In text with capitals, some words are always known only in lower case.
CASED_MISMATCH_RATE = 0.1
TRIAL_SENTENCES = 200  # which are read in each other way
NAMED_WORDS = 5

WITH_APOSTROPHE = re.compile(r"\b\w+'\w+")
# An unknown word that shows another tokenizer: with a mark at an end, a clitic, or an escape.
MARKED_WORD = re.compile(r"^\W+\w|\w\W+$|\w['’]\w|^@-@$")
EDGE_MARKS = re.compile(r"^\W+|\W+$")

# Chinese characters and hiragana; katakana is left out, since loanwords are long.
IDEOGRAPH = re.compile(r"[\u3041-\u309f\u3400-\u9fff]")
IDEOGRAPH_AND_MARK = re.compile(r"[\u3041-\u30ff\u3400-\u9fff][。，、！？]")
LONGEST_WORD = 7  # in ideographs
ATTACHED_MARK = re.compile(r"[^\W\d_]{2}(?:[,;!?](?= |$)|\.[\"”)]?$)")
# A sentence's end inside a line. Chinese and Japanese messages often have one, so there two count.
INNER_END = regex.compile(
    r"""\b\p{Ll}{2,} ?[.!?]+(?: ?["”’'»)])* (?:["“‘'«„] ?)?\p{Lu}"""
    r"|(?:\w\w ?\. \w.{20,}?){2}|(?:。.{10,}?){2}"
)
WIDE_SPACE = re.compile(r"[^\W\d][\xa0\u2000-\u200a\u202f\u3000][^\W\d]")


def watch(
    items: Iterable[T],
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    name: str,
    ignores_case: bool = False,
) -> Iterator[T]:
    """Pass a stream through, and give any warnings about its first thousand sentences.

    The items are sentences, or things that have `sentences`, such as documents.
    """
    stream = iter(items)
    sample: list[Any] = []
    for item in stream:
        sample += getattr(item, "sentences", [item])
        yield item
        if len(sample) >= SAMPLE_SENTENCES:
            break
    if ignores_case:
        vocabulary = Vocabulary(map(str.lower, vocabulary.words))
        preprocessing = replace(preprocessing, lowercase=True)
        sample = [replace(s, tokens=list(map(str.lower, s.tokens))) for s in sample]
    if not warn_about_mismatch(sample, vocabulary, preprocessing, name):
        warn_about_tokenization(sample, preprocessing, name)
        warn_about_unknown_words(sample, vocabulary, name)
    warn_about_prose(sample, preprocessing, name)
    yield from stream


def warn_about_mismatch(
    sentences: Sequence[Sentence], vocabulary: Vocabulary, preprocessing: Preprocessing, name: str
) -> bool:
    """Warn if words are unknown because the training text was tokenised or cased otherwise."""
    if preprocessing.learned:  # which leaves marks in words on purpose
        return False
    tokens, unknown = _unknown_words(sentences, vocabulary)
    marked = Counter({w: n for w, n in unknown.items() if MARKED_WORD.search(w[:100])})
    cased = sum(n for word, n in unknown.items() if word.lower() in vocabulary)
    enough = max(MISMATCH_RATE * tokens, 1)
    tokenizers: list[Tokenizer] = [preprocessing.tokenizer]
    if unknown.total() >= enough and not preprocessing.has_subwords:
        if all(len(word) == 1 for word in vocabulary.words[len(SPECIALS) :]):
            tokenizers.append("char")
        elif marked.total() >= enough:
            tokenizers += ["whitespace", *MARK_SPLITTERS]
    has_capitals = cased and any(word != word.lower() for word in vocabulary.words if word != "N")
    enough_cased = CASED_MISMATCH_RATE * tokens if has_capitals else enough
    cases = [preprocessing.lowercase, *[True] * (cased >= enough_cased)]
    ways = [replace(preprocessing, tokenizer=t, lowercase=c) for t in tokenizers for c in cases]
    texts = [s.text[:2000] for s in sentences if s.text and s.tokens]
    texts = texts[:: max(len(texts) // TRIAL_SENTENCES, 1)]
    if len(ways) == 1 or not texts:
        return False
    trials = {way: _unknown_words(list(map(way.sentence, texts)), vocabulary) for way in ways}
    # Cutting "don't" in two is no gain if the model knows it whole.
    whole = Counter(w for text in texts for w in WITH_APOSTROPHE.findall(text) if w in vocabulary)
    cuts = {way: sum(n for w, n in whole.items() if way.words(w) != [w]) for way in ways}
    best = min(ways, key=lambda way: trials[way][1].total() + cuts[way])
    (words, before), (best_words, after) = trials[preprocessing], trials[best]
    # A tokenizer that splits off marks leaves the odd one on a word, as in "Ms.", and rightly.
    fewest = 2 if preprocessing.tokenizer in MARK_SPLITTERS else 1
    if before.total() - after.total() >= max(MISMATCH_RATE * words, fewest):
        keys = [f"tokenizer={best.tokenizer}"] * (best.tokenizer != preprocessing.tokenizer)
        keys += ["lowercase=true"] * (best.lowercase != preprocessing.lowercase)
        rate = after.total() / max(best_words, 1)
        mended = before - after
        remedy = f"Add {' '.join(keys)}, which leaves {rate:.0%} unknown."
    elif sum(n for _, n in marked.most_common(NAMED_WORDS)) >= max(2 * enough, 3):
        mended = marked
        remedy = "Give the text as it was typed, with the tokenizer= that suits the model."
    else:
        return False
    logger.warning(
        f"{name} is not written as the model's training text was: {unknown.total() / tokens:.0%} "
        f"of its words are unknown, most often {_commonest(mended)}. {remedy}"
    )
    return True


def warn_about_tokenization(
    sentences: Sequence[Sentence], preprocessing: Preprocessing, name: str
) -> None:
    """Warn if the text looks untokenised, or like unsegmented Chinese or Japanese."""
    sample = _sample(sentences)
    if preprocessing.tokenizer in ("char", "sentencepiece"):
        if any(sentence.block for sentence in sample):
            logger.warning(
                f"{name} is CoNLL, whose words data.tokenizer={preprocessing.tokenizer} "
                "does not split."
            )
        return
    plain = [sentence for sentence in sample if sentence.words and not sentence.block]
    lines = [" ".join(sentence.words[:SAMPLE_WORDS]) for sentence in plain]
    enough = SUSPECT_SHARE * len(lines)
    if sum(map(_is_unsegmented, lines)) > enough:
        logger.warning(
            f"{name} looks like unsegmented Chinese or Japanese. "
            "Put spaces between its words, or train with data.tokenizer=char."
        )
    elif preprocessing.tokenizer != "whitespace":
        return
    elif sum(bool(ATTACHED_MARK.search(line)) for line in lines) > enough:
        logger.warning(
            f"{name} looks untokenised: punctuation is attached to its words. "
            "Tokenise it, or train with data.tokenizer=moses."
        )
    elif spaced := list(compress(plain, map(WIDE_SPACE.search, lines))):
        logger.warning(
            f"{name}, line {spaced[0].line}: a no-break or wide space does not part words. "
            "Use plain spaces, or train with data.tokenizer=moses."
        )


def warn_about_prose(
    sentences: Sequence[Sentence], preprocessing: Preprocessing, name: str, section: str = ""
) -> None:
    """Warn if many lines hold several sentences. The key that splits them is under `section`."""
    if preprocessing.split_sentences:
        return
    plain = [sentence for sentence in _sample(sentences) if sentence.words and not sentence.block]
    space = "" if preprocessing.tokenizer in ("char", "sentencepiece") else " "
    texts = (s.text or space.join(s.words[:SAMPLE_WORDS]) for s in plain)
    lines = (text[:2000].replace(WORD_START, " ") for text in texts)
    several = list(compress(plain, map(INNER_END.search, lines)))
    if len(several) > SUSPECT_SHARE * len(plain):
        logger.warning(
            f"{name} looks like running prose: line {several[0].line} and others hold several "
            f"sentences, but each line is taken for one. To split them, add "
            f"{section}split_sentences=true."
        )


def warn_about_unknown_words(
    sentences: Sequence[Sentence],
    vocabulary: Vocabulary,
    name: str,
    seen: Container[str] = (),
    narrowed_by: str = "",
) -> None:
    """Warn if many words are unknown, and say why.

    `seen` has the training text's words, and `narrowed_by` the keys that left some of them out.
    """
    tokens, unknown = _unknown_words(sentences, vocabulary)
    if unknown.total() <= HIGH_UNKNOWN_RATE * tokens:
        return
    left_out = sum(n for word, n in unknown.items() if word in seen)
    bare = {word: EDGE_MARKS.sub("", word[:100]).lower() for word in unknown}
    respelt = sum(n for word, n in unknown.items() if bare[word] in vocabulary)
    if narrowed_by and left_out > max(respelt, unknown.total() / 4):
        rate = (unknown.total() - left_out) / tokens
        remedy = f"Without {narrowed_by}, {rate:.0%} would be."
    elif respelt > unknown.total() / 2:
        remedy = "It knows most in lower case or without their marks; prepare both texts alike."
    else:
        remedy = "Train on more text like it, or keep more of the training text's words."
    logger.warning(
        f"About {unknown.total() / tokens:.0%} of the words in {name} are unknown to the "
        f"model, most often {_commonest(unknown)}. {remedy}"
    )


def _unknown_words(
    sentences: Sequence[Sentence], vocabulary: Vocabulary
) -> tuple[int, Counter[str]]:
    """The size of a sample, and its unknown words, but for those already written as `<unk>`."""
    tokens = [token for s in _sample(sentences) for token in s.tokens[:SAMPLE_WORDS]]
    return len(tokens), Counter(t for t in tokens if t not in vocabulary and t != SPECIALS[UNK])


def _commonest(words: Counter[str]) -> str:
    return ", ".join(repr(word[:30]) for word, _ in words.most_common(NAMED_WORDS))


def _sample(sentences: Sequence[Sentence]) -> Sequence[Sentence]:
    return sentences[:: max(len(sentences) // SAMPLE_SENTENCES, 1)]


def _is_unsegmented(line: str) -> bool:
    longest = max(len(IDEOGRAPH.findall(word)) for word in line.split(" "))
    return longest > LONGEST_WORD or bool(IDEOGRAPH_AND_MARK.search(line))
