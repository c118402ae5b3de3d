"""Warnings about text that is probably not being read as its user means."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import regex

from depngram_torch.text.pieces import WORD_START
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.vocabulary import SPECIALS, UNK, Vocabulary

logger = logging.getLogger(__name__)

SAMPLE_SENTENCES = 1000
SAMPLE_WORDS = 200  # of each sentence
SUSPECT_SHARE = 0.25  # of sentences
HIGH_UNKNOWN_RATE = 0.2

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
    sentences: Iterable[Sentence], vocabulary: Vocabulary, preprocessing: Preprocessing, name: str
) -> Iterator[Sentence]:
    """Pass a stream of sentences through, and give any warnings about its first thousand."""
    stream = iter(sentences)
    sample = []
    for sentence in stream:
        sample.append(sentence)
        yield sentence
        if len(sample) == SAMPLE_SENTENCES:
            break
    warn_about_tokenization(sample, preprocessing, name)
    warn_about_prose(sample, preprocessing, name)
    warn_about_unknown_words(sample, vocabulary, name)
    yield from stream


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
    lines = (space.join(s.words[:SAMPLE_WORDS])[:2000].replace(WORD_START, " ") for s in plain)
    several = list(compress(plain, map(INNER_END.search, lines)))
    if len(several) > SUSPECT_SHARE * len(plain):
        logger.warning(
            f"{name} looks like running prose: line {several[0].line} and others hold several "
            f"sentences, but each line is taken for one. To split them, add "
            f"{section}split_sentences=true."
        )


def warn_about_unknown_words(
    sentences: Sequence[Sentence], vocabulary: Vocabulary, name: str
) -> None:
    """Warn if many words are unknown, not counting those already written as `<unk>`."""
    tokens = [token for s in _sample(sentences) for token in s.tokens[:SAMPLE_WORDS]]
    unknown = [token for token in tokens if token not in vocabulary and token != SPECIALS[UNK]]
    if len(unknown) > HIGH_UNKNOWN_RATE * len(tokens):
        logger.warning(
            f"About {len(unknown) / len(tokens):.0%} of the words in {name} are unknown to the "
            f"model, such as {unknown[0][:30]!r}. Check that data.tokenizer and data.lowercase "
            "suit this text, or train on more like it."
        )


def _sample(sentences: Sequence[Sentence]) -> Sequence[Sentence]:
    return sentences[:: max(len(sentences) // SAMPLE_SENTENCES, 1)]


def _is_unsegmented(line: str) -> bool:
    longest = max(len(IDEOGRAPH.findall(word)) for word in line.split(" "))
    return longest > LONGEST_WORD or bool(IDEOGRAPH_AND_MARK.search(line))
