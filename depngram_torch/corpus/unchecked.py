"""Trees that no person made: drafts that are unchanged, and a tokenizer's placeholder heads."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from unicodedata import normalize

from depngram_torch.io.conllu import ConlluSentence
from depngram_torch.text.sentence import Sentence

DRAFT_CHECKSUM = re.compile(r"#\s*draft_checksum\s*=\s*([0-9a-f]{8})$")
CHECKED = re.compile(r"#\s*checked\s*=\s*(yes|true)$", re.IGNORECASE)
TELLING_CHAIN = 4  # words; a shorter chain is often a true tree
CERTAIN_CHAIN = 10  # a chain this long is a placeholder even among true trees


def draft_checksum(block: ConlluSentence) -> str:
    """Of the words and their annotation, but not of the comments, DEPS or MISC."""
    cells = (
        f"{r.form} {r.lemma} {r.upos} {r.xpos} {r.feats} {r.head} {r.deprel}" for r in block.rows
    )
    return format(zlib.crc32(normalize("NFC", "\t".join(cells)).encode(errors="replace")), "08x")


def is_unchecked_draft(block: ConlluSentence | None) -> bool:
    """Whether it is as `task=parse` drafted it, and has no `# checked = yes`."""
    if not block or not (written := block.last_value(DRAFT_CHECKSUM)):
        return False
    return written == draft_checksum(block) and not block.last_value(CHECKED)


def without_placeholder_heads(sentences: Sequence[Sentence]) -> list[Sentence]:
    """With no heads where they are a tokenizer's: an unlabelled chain, or 0 for every word.

    A true tree may be a chain too, so the sentences are judged together.
    """
    unlabelled = [s.block for s in sentences if s.block and _has_only_heads(s.block)]
    chains = [block for block in unlabelled if _is_chain(block)]
    telling = sum(len(block.words) >= TELLING_CHAIN for block in chains)
    shortest = 1 if telling > len(unlabelled) - len(chains) else CERTAIN_CHAIN
    placeholders = {id(block) for block in chains if len(block.words) >= shortest}
    return [
        _without_heads(s, s.block)
        if s.block and (id(s.block) in placeholders or _is_all_roots(s.block))
        else s
        for s in sentences
    ]


def _has_only_heads(block: ConlluSentence) -> bool:
    bare = all(row.deprel == "_" and row.head != "_" for row in block.words)
    return bare and not block.last_value(CHECKED)


def _is_chain(block: ConlluSentence) -> bool:
    """Whether each word's head is the word before it, the word after it, or the first word."""
    heads = [row.head for row in block.words]
    numbers = list(map(str, range(len(heads) + 1)))
    return heads in (numbers[:-1], [*numbers[2:], "0"], ["0", *"1" * (len(heads) - 1)])


def _is_all_roots(block: ConlluSentence) -> bool:
    words = block.words
    alike = all(row.head == "0" and row.deprel == words[0].deprel for row in words)
    return alike and len(words) > (1 if words and words[0].deprel == "_" else 2)


def _without_heads(sentence: Sentence, block: ConlluSentence) -> Sentence:
    block = block.copy()
    for row in block.words:
        row.head = row.deprel = "_"
    return replace(
        sentence, block=block, heads=None, partial_heads=None, labels=None, head_fault=""
    )
