"""A warning about tags and labels that look mistyped, which a parser would learn and spread."""

import logging
from collections import Counter
from collections.abc import Sequence, Set

from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

UD_TAGS = frozenset(
    "ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split()  # noqa: SIM905
)
UD_LABELS = frozenset(
    "acl advcl advmod amod appos aux case cc ccomp clf compound conj cop csubj dep det "  # noqa: SIM905
    "discourse dislocated expl fixed flat goeswith iobj list mark nmod nsubj nummod obj obl "
    "orphan parataxis punct reparandum root vocative xcomp".split()
)
UD_SHARE = 0.9  # of the values, if the trees are meant to follow Universal Dependencies
MOST_REPEATS = 3  # a value that is typed more often is meant
NAMED = 5


def warn_about_slips(sentences: Sequence[Sentence], name: str) -> None:
    """Name each rare value that is not UD's among those that are, or is another in other case."""
    for noun, columns, standard in (
        ("tag", [sentence.tags or () for sentence in sentences], UD_TAGS),
        ("label", [sentence.labels or () for sentence in sentences], UD_LABELS),
    ):
        counts = Counter(value for column in columns for value in column if value != "_")
        slips = _slips(counts, standard)
        for slip in slips[:NAMED]:
            sentence = next(s for s, own in zip(sentences, columns, strict=True) if slip in own)
            logger.warning(
                f"{name}, line {_line(sentence, slip)}: the {noun} {slip!r:.30} looks mistyped. "
                "It is taken as it stands, so mend it unless you mean it."
            )
        if more := slips[NAMED:]:
            logger.warning(f"{name} has {len(more):,} more such {noun}s: {' '.join(more):.200}")


def _slips(counts: Counter[str], standard: Set[str]) -> list[str]:
    others = [value for value in counts if value.partition(":")[0] not in standard]
    if sum(counts[value] for value in others) > (1 - UD_SHARE) * counts.total():
        commonest = {value.lower(): value for value, _ in reversed(counts.most_common())}
        others = [value for value in counts if value != commonest[value.lower()]]
    return [value for value in others if counts[value] <= MOST_REPEATS]


def _line(sentence: Sentence, value: str) -> int:
    rows = sentence.block.words if sentence.block else ()
    return next((r.line for r in rows if value in (r.upos, r.xpos, r.deprel)), sentence.line)
