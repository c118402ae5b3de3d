"""A sentence as it was read, and a tree over it. Heads are 1-based, with 0 for the root."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from depngram_torch.diagrams.html import notebook_figure
from depngram_torch.errors import UserError
from depngram_torch.io.conllu import ConlluSentence

NO_HEAD = -1  # in a partial tree, a head that is not given. A missing tag or label is "_".


@dataclass(slots=True)
class Sentence:
    """One line of text, or one CoNLL block. A blank line has no words."""

    words: list[str]  # as the user spelt them
    tokens: list[str]  # as the model reads them, one for each word
    line: int = 0  # where it starts in its file, from 1
    tags: list[str] | None = None
    heads: list[int] | None = None  # 1-based, 0 is the root
    labels: list[str] | None = None
    readings: list[str] | None = None  # the `Reading=` of CoNLL-U's MISC column
    block: ConlluSentence | None = None  # the CoNLL sentence that it came from
    kept: list[int] | None = None  # if punctuation was dropped, the words' former numbers, from 1
    partial_heads: list[int] | None = None  # in place of `heads`, if some are `NO_HEAD`
    text: str | None = field(default=None, compare=False)  # the plain text, as it was typed
    # The cells of LEMMA, XPOS and FEATS. As with tags and labels, a column that is all "_" is None.
    lemmas: list[str] | None = None
    xpos: list[str] | None = None
    features: list[str] | None = None
    head_fault: str = ""  # why its HEAD column is no tree. Only what uses the heads refuses it

    def __len__(self) -> int:
        return len(self.tokens)

    def check_heads(self) -> None:
        if self.head_fault:
            raise UserError(self.head_fault)

    @property
    def given_heads(self) -> list[int]:
        """A head or `NO_HEAD` for every word, whether the tree is whole, partial or absent."""
        return self.heads or self.partial_heads or [NO_HEAD] * len(self)

    @given_heads.setter
    def given_heads(self, heads: list[int]) -> None:
        missing = heads.count(NO_HEAD)
        self.heads = None if missing else heads
        self.partial_heads = heads if 0 < missing < len(heads) else None


@dataclass(slots=True)
class Tree:
    """A parse of one sentence. A field that the model does not give is None.

    Attributes:
        words, heads: each word's head counts from 1, with 0 for the root. `heads` is empty if the
            sentence has no parse.
        log_prob, sentence_log_prob: ln P(S, tree), and ln P(S).
        link_probs: each word's probability, given its history in this tree.
        posteriors: each head's probability, given the sentence. `confidence` is their mean.
        labels, tags: each word's relation to its head, such as nsubj, and its part of speech.
        number: from 1, if it is one of several trees of its sentence.
        classes: the word classes that the model induced.
        lemmas, xpos, features: each word's LEMMA, XPOS and FEATS, as CoNLL-U spells them.
    """

    words: list[str]
    heads: list[int]
    log_prob: float
    sentence_log_prob: float
    link_probs: list[float] | None = None
    posteriors: list[float] | None = None
    labels: list[str] | None = None
    tags: list[str] | None = None
    number: int | None = None
    classes: list[int] | None = None
    lemmas: list[str] | None = None
    xpos: list[str] | None = None
    features: list[str] | None = None

    @property
    def confidence(self) -> float | None:
        """The share of the heads that the model expects to be right: their mean posterior."""
        return sum(self.posteriors) / len(self.posteriors) if self.posteriors else None

    def _repr_html_(self) -> str:
        """An arc diagram, which a notebook shows in place of the fields."""
        return notebook_figure(self)


@dataclass(slots=True)
class Linkage:
    """Undirected links between words, for a model that has no tree."""

    words: list[str]
    links: list[tuple[int, int]]  # 1-based, left word first
    link_probs: list[float]


def is_root_label(label: str) -> bool:
    """In any case, and with any subtype."""
    return label.partition(":")[0].lower() == "root"


def word_in_cycle(heads: Sequence[int]) -> int | None:
    """A word that is its own ancestor, if there is one."""
    first_reached_from = [0] * (len(heads) + 1)
    for start in range(1, len(heads) + 1):
        word = start
        while word > 0 and not first_reached_from[word]:
            first_reached_from[word] = start
            word = heads[word - 1]
        if word > 0 and first_reached_from[word] == start:
            return word
    return None


def with_one_root(heads: Sequence[int]) -> list[int]:
    """The first root takes the others as its dependents."""
    root = heads.index(0) + 1 if 0 in heads else 0
    return [head or (0 if word == root else root) for word, head in enumerate(heads, 1)]


def with_given_heads(heads: Sequence[int], given: Sequence[int]) -> list[int]:
    """The tree `heads` with every given link put in.

    Where that would make a cycle or a second root, a word with no given head moves to the root.
    """
    merged = [
        head if wanted == NO_HEAD else wanted for head, wanted in zip(heads, given, strict=True)
    ]
    root = next((own.index(0) + 1 for own in (list(given), merged) if 0 in own), 0)
    merged = [head or (0 if word == root else root) for word, head in enumerate(merged, 1)]
    while word := word_in_cycle(merged):
        while given[word - 1] != NO_HEAD:  # the given links have no cycle of their own
            word = merged[word - 1]
        merged[word - 1], root = root, root or word
    return merged


def restrict(heads: Sequence[int], kept: Sequence[int]) -> list[int]:
    """The tree over the words numbered `kept`: each hangs from its nearest kept ancestor."""
    # A kept word's new number; once it is known, a dropped word's nearest kept ancestor's.
    numbers = {0: 0, NO_HEAD: NO_HEAD} | {word: number for number, word in enumerate(kept, 1)}
    restricted = []
    for word in kept:
        dropped = []
        head = heads[word - 1]
        while head not in numbers:
            dropped.append(head)
            head = heads[head - 1]
        numbers.update(dict.fromkeys(dropped, numbers[head]))
        restricted.append(numbers[head])
    return with_one_root(restricted) if restricted else []
