"""From a line to its words."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Literal

import regex

Tokenizer = Literal[
    "whitespace", "moses", "treebank", "punctuation", "char", "sentencepiece", "learned"
]
Splitter = Callable[[str], list[str]]

ASCII_SPACE = " \t\n\r\f\v"
CJK = "\u2e80-\u2fdf\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f\U00020000-\U0003ffff"
UNSPACED_SCRIPTS = rf"{CJK}\p{{Thai}}\p{{Lao}}\p{{Khmer}}\p{{Myanmar}}\p{{Tibetan}}"
WORD = re.compile(f"[^{ASCII_SPACE}]+")
UNKNOWN = re.compile("(<unk>|<UNK>)")
LONGEST_MOSES_LINE = 20_000  # characters; past it, each word is tokenised alone, once


# What belongs to the letter or the symbol before it: marks, joiners, and the parts of an emoji.
# Moses also cuts Korean words into syllables, unless it is told the language.
LETTER_STAND_IN, SYMBOL_STAND_IN = "ʭ", "⯑"
JOINED = r"\p{M}\u200c\u200d\u2060\xad\u180e"
FRAGILE = regex.compile(
    rf"(?P<letter>(?<=[\p{{L}}\p{{N}}{JOINED}])[{JOINED}]|[\p{{Hangul}}{LETTER_STAND_IN}])"
    rf"|(?=\p{{S}}[{JOINED}\p{{Emoji_Modifier}}]|[\p{{Regional_Indicator}}{SYMBOL_STAND_IN}])\X"
)
STAND_IN = re.compile(f"[{LETTER_STAND_IN}{SYMBOL_STAND_IN}]")

# Typography, which makes no difference to the tokenizers that split off marks.
MARK_SPLITTERS: tuple[Tokenizer, ...] = ("moses", "treebank", "punctuation")
PLAIN_MARKS = dict.fromkeys("‘’‚‛‹›ʼ´′＇", "'") | dict.fromkeys("“”„‟«»″＂", '"')
PLAIN_MARKS |= {"‐": "-", "‑": "-"}
PLAIN_TOKENS = PLAIN_MARKS | {"…": "...", "—": "--"}
TYPOGRAPHIC_MARK = re.compile(f"[{''.join(PLAIN_MARKS)}]")
TYPOGRAPHIC_TOKEN = re.compile(f"[{''.join(PLAIN_TOKENS)}]")
EITHER_MARK = re.compile(f"""[{"".join(PLAIN_MARKS)}'"-]""")

# The `punctuation` tokenizer: a number, a word with any inner apostrophes, or a mark.
WORD_OR_MARK = re.compile(r"\d+(?:[.,:]\d+)+|\w+(?:['’]\w+)*|\.+|-+|\S")

# The rules of the `treebank` tokenizer.
ABBREVIATIONS = (
    "mr|mrs|ms|messrs|dr|prof|rev|hon|gen|gov|sen|rep|col|capt|lt|sgt|maj|adm|st|mt|ft|jr|sr|"
    "inc|corp|co|ltd|bros|dept|ave|blvd|etc|vs|approx|ext|jan|feb|aug|sept|oct|nov|dec"
)
PREFIXES = "e|anti|co|counter|de|ex|inter|mid|mis|multi|neo|non|over|post|pre|pro|re|semi|sub|un"
LETTER = r"(?:[^\W_]|[\u0300-\u036f])"
TREEBANK_TOKEN = re.compile(
    rf"""
      (?:https?://|www\.) [^\s<>"]* [\w/]                   # a web address
    | \w [\w.+-]{{0,63}} @ [\w-]+ (?:\.[\w-]+)*             # a mail address
    | (?:{ABBREVIATIONS}) \. (?![\w.])
    | (?:[a-z]\.){{2,}} (?!\w) | (?-i:[A-HJ-Z]) \. $        # U.S., and an initial
    | \d+ (?:[.,:/]\d+)+ | \d{{3}} (?:-\d{{3}})? -\d{{4}}   # 1,000.5 and a telephone number
    | ^ ['’] (?:s|m|d|ll|re|ve|em|\d\ds?) (?!\w)            # already split off
    | (?:(?:{PREFIXES})-)? {LETTER}+ (?:['’&._]{LETTER}+)*
    | [:;] -? [()] $                                        # a smiley
    | [.!?]+
    | (?P<mark>\S) (?:(?<![()\[\]"]) (?P=mark))*            # -- and ***, but not ))
    """,
    re.IGNORECASE | re.VERBOSE,
)
CLITIC = re.compile(r"(?<=.)(?:n['’]t|['’](?:s|m|d|ll|re|ve))$", re.IGNORECASE)
LONGEST_CLITIC = 3
# Words written as one, and the length of their first part.
FUSED = {"cannot": 3, "gonna": 3, "gotta": 3, "wanna": 3, "outta": 3, "lemme": 3, "gimme": 3}
FUSED |= {f"{verb}nt": len(verb) for verb in ("do", "does", "did", "is", "was", "could", "would")}


def split_words(text: str) -> list[str]:
    """Split at ASCII white space alone, as KenLM does: a no-break space stays in its word."""
    # In printable text the space is the only separator that `split` knows.
    return text.split() if text.isprintable() else WORD.findall(text)


def tokenize(text: str, tokenizer: Tokenizer, language: str) -> list[str]:
    """The words of `text`. No tokenizer splits `<unk>`."""
    if tokenizer == "whitespace":
        return split_words(text)
    return split_around_unknown(_splitter(tokenizer, language), text)


def split_around_unknown(split: Splitter, text: str) -> list[str]:
    # Composed first, or an accent could be cut from its letter.
    pieces = UNKNOWN.split(unicodedata.normalize("NFC", text))
    words = split(pieces[0])
    for unknown, piece in zip(pieces[1::2], pieces[2::2], strict=True):
        words += [unknown, *split(piece)]
    return words


@cache
def _splitter(tokenizer: Tokenizer, language: str) -> Splitter:
    if tokenizer == "char":
        return _characters
    if tokenizer == "moses":
        split = moses_keeping_joined(language)
        return partial(_ignoring_typography, lambda text: _without_outer_quotes(split(text)))
    rules = treebank if tokenizer == "treebank" else WORD_OR_MARK.findall
    return partial(_ignoring_typography, partial(keeping_joined, rules, frozenset()))


def plain_typography(text: str) -> str:
    """With quotes, apostrophes, hyphens, long dashes and ellipses as a typewriter has them."""
    return text if text.isascii() else TYPOGRAPHIC_TOKEN.sub(lambda m: PLAIN_TOKENS[m[0]], text)


def _ignoring_typography(split: Splitter, text: str) -> list[str]:
    """Cut the text where `split` cuts it with plain marks. The words keep the typed marks."""
    if text.isascii() or not TYPOGRAPHIC_MARK.search(text):
        return split(text)
    typed = iter(EITHER_MARK.findall(text))
    words = split(TYPOGRAPHIC_MARK.sub(lambda mark: PLAIN_MARKS[mark[0]], text))
    return [w if w.isalnum() else EITHER_MARK.sub(lambda _: next(typed), w) for w in words]


def _without_outer_quotes(words: list[str]) -> list[str]:
    """sacremoses splits a single quote from its word everywhere but at a line's two ends."""
    if words and len(words[0]) > 1 and words[0].startswith("'"):
        words = ["'", words[0][1:], *words[1:]]
    if words and len(words[-1]) > 1 and words[-1].endswith("'"):
        words = [*words[:-1], words[-1][:-1], "'"]
    return words


def keeping_joined(split: Splitter, letters: frozenset[str], text: str) -> list[str]:
    """`split`, with a stand-in for each mark or joiner that is not among the `letters` it knows."""
    hidden = []

    def hide(match: regex.Match[str]) -> str:
        if match[0] in letters:
            return match[0]
        hidden.append(match[0])
        return LETTER_STAND_IN if match["letter"] else SYMBOL_STAND_IN

    words = split(text if text.isascii() else FRAGILE.sub(hide, text))
    originals = iter(hidden)
    return [STAND_IN.sub(lambda _: next(originals), word) for word in words] if hidden else words


def _characters(text: str) -> list[str]:
    return list("".join(split_words(text)))


def moses_has_rules(language: str) -> bool:
    from sacremoses import NonbreakingPrefixes

    return language in NonbreakingPrefixes().available_langs or language in ("ja", "ko", "cjk")


def moses_keeping_joined(language: str) -> Splitter:
    from sacremoses import MosesTokenizer

    letters = frozenset(MosesTokenizer(language).IsAlnum) - {LETTER_STAND_IN}
    return partial(keeping_joined, moses(language), letters)


def moses(language: str) -> Splitter:
    from sacremoses import MosesTokenizer

    tokenizer = MosesTokenizer(language)

    @lru_cache(maxsize=1 << 16)
    def split_word(word: str) -> list[str]:
        return [word] if word.isalnum() else tokenizer.tokenize(word, escape=False)

    def split(text: str) -> list[str]:
        if len(text) > LONGEST_MOSES_LINE:
            return [token for word in text.split() for token in split_word(word)]
        return tokenizer.tokenize(text, escape=False)

    return split


def treebank(text: str) -> list[str]:
    """English tokens as the English Web Treebank has them: `ca n't`, `well - known`."""
    return [token for chunk in text.split() for token in _split_chunk(chunk)]


@lru_cache(maxsize=1 << 17)
def _split_chunk(chunk: str) -> tuple[str, ...]:
    return tuple(part for match in TREEBANK_TOKEN.finditer(chunk) for part in _split_word(match[0]))


def _split_word(word: str) -> list[str]:
    if cut := FUSED.get(word.lower()):
        return [word[:cut], word[cut:]]
    clitics = []
    end = len(word)
    while clitic := CLITIC.search(word, max(end - LONGEST_CLITIC, 0), end):
        clitics.append(clitic[0])
        end = clitic.start()
    return [word[:end], *reversed(clitics)]
