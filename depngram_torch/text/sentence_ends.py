"""Where the sentences of a paragraph end: where `sentencex` says, less its usual mistakes."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import regex

QUOTES = "\"“”„«»‘’‚'"
QUOTE = re.compile(r"[\"“”„«»‘‚]|(?<!\w)['’]|['’](?!\w)")  # but no apostrophe
OPENING_QUOTES = re.compile(rf"(?:(?<=\s)(?:«\s*|[{QUOTES}]+)|(?<=[。！？])[“‘])$")
# Ends that sentencex passes over: before a number in Chinese or Japanese, and inside a bracket.
MISSED_END = regex.compile(r"(?<=[。！？]) *(?=\d)|(?<=\p{Ll}{4}\.\)) +(?=\p{Lu})")
CONTEXT = 60  # characters on each side of a cut that decide it

# Abbreviations that stand before a name, and so end no sentence.
TITLES = {
    "": "Dr Drs Prof Mr Mrs Ms Mme Mmes Mlle Mgr Msgr Sr Sra Srta St Ste",
    "en": "Mx Messrs Rev Revd Fr Hon Rt Gen Gov Sen Sens Rep Reps Pres Amb Atty Col Capt Cpt Lt "
    "Lieut Sgt Maj Adm Brig Cmdr Cdr Cpl Pvt Pfc Det Insp Supt Asst Assoc Mt Ft v vs cf viz",
    "de": "Hr Hrn Fr Frl Dipl Ing Mag Pfr Hl hl med phil jur rer nat bzw ca vgl sog geb gest",
    "fr": "M MM Me Pr cf",
    "es": "D Dª Dña Dra Sres Sras Lic Ing Arq Gral Cnel Tte Mons Excmo Excma Sto Sta Av Avda Profa",
    "pt": "D Dra Profa Eng Exmo Exma Sto Sta Av Pe",
    "it": "Sig Sigg Dott Avv Ing Arch On Sen Mons Gen Geom Rag",
    "nl": "Dhr dhr Mevr mevr Mw mw Ir ir Ing ing dr drs mr prof",
    "id": "Ir Dra Hj KH Bpk Sdr Jl JL Kab Kec Prov dr",
    "ru": "проф акад доц тов св ген им ул",
    "vi": "TP Tp tp TS GS PGS ThS BS",
    "uk": "проф акад доц св ім вул",
    "pl": "prof dr hab inż mgr ks św gen im ul",
    "cs": "prof doc Ing Mgr Bc MUDr JUDr PhDr RNDr sv",
    "hi": "डॉ प्रो पं",
    "tr": "Doç Av Sn Yrd Öğr Op Uzm Hz",
}
LAST_WORD = regex.compile(r"(?:^|[\s(\[/-])([\p{L}\p{M}]+)\.$")
INITIAL = regex.compile(r"\b\p{Lu}\.\n(?:-\p{Lu}|\p{Lu}\.)|^-\p{Lu}\.\n")  # J.-P. and J. R.

# Languages that write "9th" as "9.". In German the noun after it has a capital too.
DOTTED_ORDINALS = "bs cs da et eu fi fo hr hu is lv nb nn no pl sk sl sr tr".split()  # noqa: SIM905
ORDINAL = r"(?:\d{1,3}|[IVX]{1,5})\."
SMALL_NUMBER = re.compile(r"(?:^|[\s(])\d{1,2}\.$")
GERMAN_ORDINAL = re.compile(
    r"\b(?i:der|die|das|de[mns]|[aiu]m|beim|vom|zu[mr]|[ai]ns|(?:[dkms]?ein|ihr|unser|jed|dies)"
    rf"e?[mnrs]?) (?:{ORDINAL}(?: und | bis | oder |, |/|[-–]))*{ORDINAL}$"
)
GERMAN_NUMBER = re.compile(rf"(?<![\w.,:]){ORDINAL}$")
GERMAN_COUNTED = re.compile(
    r"(?:Jan|Jän|Feb|Mär|Apr|Mai|Jun|Jul|Aug|Sep|Okt|Nov|Dez)(?:uar|ner|ruar|z|il|i|ust|tember|ober"
    r"|ember)?\b|(?:Jahrhundert|Jh|Jahrtausend|Platz|Klasse|Auflage|Stock|Liga|Bundesliga)s?\b"
)
ENUMERATOR = re.compile(rf"\(?(?:{ORDINAL})+")

QUOTED_END = re.compile(rf"[!?！？…]\s?[{QUOTES}]+$|[。.][{QUOTES}]+$")
SPEECH_VERBS = (
    "said|says|asked|asks|replied|replies|answered|cried|shouted|yelled|screamed|called|whispered|"
    "muttered|murmured|exclaimed|demanded|[ie]nquired|added|continued|repeated|insisted|protested|"
    "snapped|gasped|sighed|laughed|roared|growled|hissed|begged|pleaded|wondered|thought|told|"
    "suggested|interrupted|retorted|echoed|remarked|observed|declared|announced|agreed|urged|"
    "warned|explained|stammered|groaned|sobbed|shrieked|queried|ventured|responded|went on|"
    "barked|bellowed|bawled|breathed|mumbled|snarled|wailed|moaned|grumbled|prompted|persisted|"
    "teased|chimed in|put in|wanted to know"
)
# A speech tag that starts with a name, or in a script without capitals. "He said" with a capital
# starts a sentence of its own.
SPEECH_TAG = regex.compile(
    r"(?!(?:He|She|They|We|You|It|The|An?|Then|But|And|So|No(?:body)?|This|That|His|Her|My)\b)"
    rf"(?:\p{{Lu}}[\w'’.-]* ){{1,3}}(?:had |\w+ly )?(?:{SPEECH_VERBS})\b(?! (?:nothing|no|that)\b)"
    r"|\p{Han}{1,8}[说說问問道喊答][。，]|(?:이?라고|하고|라며|하며|고|며) "
)
FIRST_LETTER = regex.compile(r"[\p{P}\s]*(\p{L})")
CAPITAL_START = regex.compile(r"(?:^|[.!?:]\W* )[^\p{L}]{0,20}\p{Lu}")
PLAIN_END = regex.compile(r"(?:\p{L}{4}\.|[\p{L}\s][!?]+|\s\.)$")


def sentence_starts(paragraph: str, language: str) -> Iterator[int]:
    """Where each sentence but the first starts."""
    paragraph = paragraph.replace("``", '""')
    candidates = sentencex_spans(paragraph, language)
    spans = [part for span in candidates for part in _cut_further(paragraph, *span)]
    return span_starts(paragraph, spans, set(_false_starts(paragraph, spans, language)))


def span_starts(paragraph: str, spans: list[tuple[int, int]], wrong: set[int]) -> Iterator[int]:
    """Where the `spans` after the first start, opening quotes included, less the `wrong` starts."""
    for (_, end), (start, _) in pairwise(spans):
        # `「寝る。」と言った。` does not end at its quotation.
        if start not in wrong and not paragraph.startswith(("」と", "』と", "」っ"), start - 1):
            opening = OPENING_QUOTES.search(paragraph, end, start)
            yield opening.start() if opening else start


def is_small(letter: str) -> bool:
    """Whether a sentence would start with another form of this letter. In Georgian it would not."""
    return letter.islower() and letter.title() != letter


def sentencex_spans(paragraph: str, language: str) -> list[tuple[int, int]]:
    """The spans of `sentencex`'s sentences, without the quotes around them."""
    from sentencex import segment

    # sentencex keeps a quotation whole, but a speech in a novel may run to dozens of sentences.
    unquoted = QUOTE.sub(" ", paragraph)
    spans, end = [], 0
    for sentence in filter(None, map(str.strip, segment(language, unquoted))):
        start = unquoted.index(sentence, end)
        end = start + len(sentence)
        spans.append((start, end))
    return spans


def _cut_further(paragraph: str, start: int, end: int) -> Iterator[tuple[int, int]]:
    for missed in MISSED_END.finditer(paragraph, start, end):
        if missed.start() > start:
            yield start, missed.start()
            start = missed.end()
    yield start, end


def _false_starts(paragraph: str, spans: list[tuple[int, int]], language: str) -> Iterator[int]:
    """The starts of those `spans` that only go on with the sentence before them."""
    letters = [m[1] if (m := FIRST_LETTER.match(paragraph, *span)) else "" for span in spans]
    mostly_small = 2 * sum(map(is_small, letters)) > len(letters)
    capitalised = bool(letters) and letters[0].istitle()  # of the sentence so far
    for ((first, end), (start, stop)), letter in zip(pairwise(spans), letters[1:], strict=True):
        before = paragraph[max(first, end - CONTEXT) : end]
        after = paragraph[start : start + CONTEXT]
        closing, space, opening = paragraph[end:start].rpartition(" ")
        quoted = QUOTED_END.search(before + (closing if space else opening).rstrip())
        if is_small(letter) and (capitalised or quoted):
            goes_on = bool(quoted) or not (mostly_small and PLAIN_END.search(before))
        elif quoted and not (space and opening):
            goes_on = not quoted[0].startswith(".") and bool(SPEECH_TAG.match(after))
        else:  # marks alone, such as a smiley, are no sentence
            goes_on = not any(map(str.isalnum, paragraph[start:stop]))
        if goes_on or (not closing.strip() and _is_abbreviated(before, after, language)):
            yield start
        else:
            capitalised = letter.istitle() if letter else capitalised


def _is_abbreviated(before: str, after: str, language: str) -> bool:
    """Whether the full stop that ends `before` belongs to a title, an initial or an ordinal."""
    if word := LAST_WORD.search(before):
        titles = _titles(language)
        # In text that is all capitals or all small letters, so are the titles.
        one_case = (before + after).isupper() or (before + after).islower()
        if word[1] in titles or (one_case and len(word[1]) > 1 and word[1].title() in titles):
            return True
    if ENUMERATOR.fullmatch(before) or INITIAL.search(f"{before[-3:]}\n{after[:2]}"):
        return True
    if language == "de":
        counted = GERMAN_NUMBER.search(before) and GERMAN_COUNTED.match(after)
        return bool(counted or GERMAN_ORDINAL.search(before))
    return language in DOTTED_ORDINALS and bool(SMALL_NUMBER.search(before))


@cache
def _titles(language: str) -> frozenset[str]:
    return frozenset(f"{TITLES['']} {TITLES.get(language, '')}".split())
