"""The trees that expressions are found in: a model's, or with `keep` a treebank's own."""

from collections.abc import Callable, Collection
from typing import Any, Literal

from depngram_torch.corpus.unchecked import without_placeholder_heads
from depngram_torch.errors import UserError
from depngram_torch.protocol.trees import KeepingLinks, Parsing
from depngram_torch.text.sentence import Sentence, Tree

Kept = Literal["head", "lemma"]
Parse = Callable[[list[Sentence]], list[Tree]]


class TreeFinder:
    """Gives a tree lemmas only if `lemma` is kept. The model supplies what a sentence lacks."""

    def __init__(self, model: Parsing[Any], keep: bool | Collection[str] = False) -> None:
        self.model = model
        self.columns = {"head", "lemma"} if keep is True else set(keep or ())
        if not self.columns <= {"head", "lemma"}:
            raise UserError(f"keep={keep} is unknown; use true, false or a list from head, lemma.")
        self.is_in_vain = bool(self.columns)  # until there is something to keep

    def parse(self, sentences: list[Sentence]) -> list[Tree]:
        around = "head" in self.columns and isinstance(self.model, KeepingLinks)
        return self.model.parse(sentences, keep=self.columns - (set() if around else {"head"}))

    def trees(self, sentences: list[Sentence], parse: Parse | None = None) -> list[Tree]:
        """`parse` stands in for the method of that name, and gets only what must be parsed."""
        keeps_heads, keeps_lemmas = "head" in self.columns, "lemma" in self.columns
        sentences = without_placeholder_heads(sentences) if keeps_heads else sentences
        is_whole = [keeps_heads and s.heads and (s.lemmas or not keeps_lemmas) for s in sentences]
        others = [sentence for sentence, own in zip(sentences, is_whole, strict=True) if not own]
        parsed, trees = iter((parse or self.parse)(others)), []
        for sentence, own in zip(sentences, is_whole, strict=True):
            tree = Tree(sentence.words, [], 0, 0, lemmas=sentence.lemmas) if own else next(parsed)
            if keeps_heads:
                sentence.check_heads()
                tree.heads = sentence.heads or tree.heads
            tree.lemmas = tree.lemmas if keeps_lemmas else None
            if tree.lemmas or (keeps_heads and (sentence.heads or sentence.partial_heads)):
                self.is_in_vain = False
            trees.append(tree)
        return trees

    def check_something_was_kept(self) -> None:
        if self.is_in_vain:
            raise UserError(
                f"The text has no {' or '.join(sorted(self.columns))} to keep; "
                "give a CoNLL-U treebank, or leave keep out."
            )
