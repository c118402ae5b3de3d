"""English tokens as the English Web Treebank has them: `ca n't`, `John 's`, `well - known`."""

import re
from functools import lru_cache

ABBREVIATIONS = (
    "mr|mrs|ms|messrs|dr|prof|rev|hon|gen|gov|sen|rep|col|capt|lt|sgt|maj|adm|st|mt|ft|jr|sr|"
    "inc|corp|co|ltd|bros|dept|ave|blvd|etc|vs|approx|ext|jan|feb|aug|sept|oct|nov|dec"
)
PREFIXES = "e|anti|co|counter|de|ex|inter|mid|mis|multi|neo|non|over|post|pre|pro|re|semi|sub|un"
LETTER = r"(?:[^\W_]|[\u0300-\u036f])"
TOKEN = re.compile(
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


def tokenize(text: str) -> list[str]:
    return [token for chunk in text.split() for token in _split_chunk(chunk)]


@lru_cache(maxsize=1 << 17)
def _split_chunk(chunk: str) -> tuple[str, ...]:
    return tuple(part for match in TOKEN.finditer(chunk) for part in _split_word(match[0]))


def _split_word(word: str) -> list[str]:
    if cut := FUSED.get(word.lower()):
        return [word[:cut], word[cut:]]
    clitics = []
    end = len(word)
    while clitic := CLITIC.search(word, max(end - LONGEST_CLITIC, 0), end):
        clitics.append(clitic[0])
        end = clitic.start()
    return [word[:end], *reversed(clitics)]
