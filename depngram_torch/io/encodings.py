"""Which encoding some bytes are in."""

import codecs
import re
from collections import Counter

from depngram_torch.errors import UserError

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, which is its first half
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")

# Text in a Latin script fits a code page if its accented letters all belong to one language.
ALPHABETS = {
    "cp1252": ["äöüßé", "àâçéèêëîïôœùûü", "áéíñóúü¿¡ºª", "áàâãçéêíóôõúºª", "àèéìòù", "åäöæøé"],
    "cp1250": ["ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"],
    "cp1254": ["çğıİöşüâ"],
}
TYPOGRAPHY = "‘’‚“”„«»–—…•€£§°©®™\xa0"
# A word of accents alone is another script misread, and a sign inside a word is another letter.
MISREAD = re.compile(r"\b[^\W\x00-\x7f]{2,}\b|[a-z][¡¿£§‚„]")
# Text in another script fits if its commonest characters make up at least this share.
KANA = "".join(map(chr, range(ord("ぁ"), ord("ヶ"))))
COMMONEST = {
    "cp932": (KANA, 0.25),
    "euc_jp": (KANA, 0.25),
    "gb18030": ("的一是不了在人有我他这中大来上个们，。", 0.08),
    "big5": ("的一是不了在人有我他這中大來上個們，。", 0.08),
    "cp949": ("이다는을의에가하고지를은한", 0.12),
    "cp1251": ("оеаинтс", 0.35),
    "koi8_r": ("оеаинтс", 0.35),
}
ENOUGH_CHARACTERS = 20  # for a share to mean anything


def codec_name(encoding: str) -> str:
    """Python's own name for the encoding that a user asked for."""
    try:
        "a".encode(encoding)  # unlike a look-up, this refuses base64 and its kind
    except (LookupError, ValueError):
        raise UserError(
            f"encoding={encoding} is unknown; use a name such as utf-8, cp1252 or shift_jis."
        ) from None
    return codecs.lookup(encoding).name


def evident_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show: by a mark, or by the zeros of UTF-16."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return None
    ascii_counts = {}
    for encoding in ("utf-16-le", "utf-16-be"):
        text = decode_start(head, encoding)
        if text and not CONTROL.search(text):
            # A stray zero in UTF-8 yields one ASCII character; real UTF-16 has them throughout.
            count = len(text.encode("ascii", "ignore"))
            if text.isascii() or (count > 1 + len(text) / 200 and re.search("[ \r\n]", text)):
                ascii_counts[encoding] = count
    return max(ascii_counts, key=ascii_counts.__getitem__, default=None)


def likely_code_pages(sample: bytes) -> list[str]:
    """The code pages in which `sample` reads as some language: one for each distinct reading."""
    readings: dict[str, str] = {}
    for encoding in (*ALPHABETS, *COMMONEST):
        text = decode_start(sample, encoding)
        if text and _reads_well(text, encoding):
            readings.setdefault(text, encoding)
    return list(readings.values())


def decode_start(data: bytes, encoding: str) -> str | None:
    """The text of `data`, which may stop inside a character; None if it is not `encoding`."""
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeError:
        return None


def _reads_well(text: str, encoding: str) -> bool:
    counts = Counter(re.findall(r"[^\x00-\x7f]", text))
    if encoding in COMMONEST:
        characters, share = COMMONEST[encoding]
        total = counts.total()
        return total >= ENOUGH_CHARACTERS and sum(counts[c] for c in characters) >= share * total
    letters = set(counts) - set(TYPOGRAPHY)
    if not counts or MISREAD.search(text):
        return False
    return any(letters <= set(alphabet + alphabet.upper()) for alphabet in ALPHABETS[encoding])
