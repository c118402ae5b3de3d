"""Which language `data.language` names, and what depends on it."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache
from unicodedata import normalize

from depngram_torch.errors import UserError

DOTLESS_I = ("tr", "az", "crh", "gag")  # languages in which I and İ are different letters
# Names in common use, or in sacremoses, that Unicode's locale data lacks or gives another code.
OTHER_NAMES = {"bengali": "bn", "farsi": "fa", "mandarin": "zh", "oriya": "or", "slovene": "sl"}
OTHER_NAMES |= {"tetum": "tdt", "cjk": "cjk"}
NO_LANGUAGE = ("und", "mul", "zxx", "mis")
TAG = re.compile(r"([a-z]{2,3})(?:[-_][a-z0-9]{2,8})*(?:\.utf-?8)?")  # pt, pt-BR, pt_BR.UTF-8


@cache
def language_code(given: str) -> str:
    """The shortest ISO 639 code, from a code, a locale, or the name in English or in itself.

    >>> [language_code(name) for name in ("French", "fra", "fr-CA", "Deutsch")]
    ['fr', 'fr', 'fr', 'de']
    """
    name = normalize("NFC", given.strip().casefold())
    if name == "en" or name in OTHER_NAMES:
        return OTHER_NAMES.get(name, name)
    from babel.core import get_global

    if tag := TAG.fullmatch(name):
        code = get_global("language_aliases").get(tag[1], tag[1]).partition("_")[0]
        if code in get_global("likely_subtags") and code not in NO_LANGUAGE:
            return code
    names = {}
    for spelling, code in _names():
        if normalize("NFC", spelling.casefold()) == name and code not in NO_LANGUAGE:
            return code.partition("_")[0]
        names[spelling.casefold()] = f"{code} ({spelling})"
    near = get_close_matches(name, names, 1, 0.8)
    remedy = f"did you mean {names[near[0]]}?" if near else "use a code such as en, de, fr or tr."
    raise UserError(f"data.language={given} is no language's code or name; {remedy}")


def _names() -> Iterator[tuple[str, str]]:
    """Each language's name and code: in English, and then, more slowly, in the language itself."""
    from babel import Locale, localedata

    yield from ((name, code) for code, name in Locale("en").languages.items())
    for code in sorted(localedata.locale_identifiers(), key=lambda code: (len(code), code)):
        if len(code) == 2 and (name := Locale(code).languages.get(code)):
            yield name, code


def lower(text: str, language: str) -> str:
    if language in DOTLESS_I:
        text = normalize("NFC", text).replace("İ", "i").replace("I", "ı")
    return text.lower()
