"""The trained ensemble: scores, trees, and what its classes hold."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.chart.forest import Forest, Parses, decoder
from depngram_torch.chart.planned.projective import LEFT, RIGHT, ROOT, side_and_valence
from depngram_torch.corpus.batches import Batch
from depngram_torch.corpus.vocabulary import EOS, UNK, Vocabulary
from depngram_torch.counts.table import listed, numbered
from depngram_torch.em.charted import heads_corpus, padded_heads
from depngram_torch.errors import UserError
from depngram_torch.models.dmv import punctuation
from depngram_torch.models.dmv.grammar import BatchInput, Charts, EnsembleForest
from depngram_torch.models.dmv.lexicon import ClassedText, Lexicon
from depngram_torch.models.dmv.roles import FUNCTION, MODIFIER, TRAITS, VERB
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.models.dmv.type_counts import types_of
from depngram_torch.protocol.inspection import ListingClasses, ListingDependents, Side
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.trees import Decode, DrawingTrees, KeepingLinks, ListingTrees
from depngram_torch.runtime.indexing import total_by
from depngram_torch.scoring.models import TreeModel
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree, restrict

Pick = Callable[[Forest, Batch], Sequence[Parses]]  # one or more trees for each sentence


def tag(lexicon: Lexicon, sentences: Sequence[Sentence]) -> ClassedText:
    """With the sentences' own vocabulary, since an unseen word's spelling matters."""
    own = Vocabulary.count(sentence.tokens for sentence in sentences)
    return lexicon.tag(own.words, own.encode_sentences(sentences))


class DmvModel(
    TreeModel[DmvSettings],
    ListingTrees[DmvSettings],
    DrawingTrees[DmvSettings],
    KeepingLinks[DmvSettings],
    ListingDependents[DmvSettings],
    ListingClasses[DmvSettings],
):
    """A tree's score is the mean of its log-weights in the members, and a sentence's the mean of
    their log-partitions. An arc's posterior is the mean of theirs."""

    kind = "dmv"
    measure = "entropy"
    ignores_case = True
    default_decode = "mbr"
    keeps_punctuation = True

    def __init__(
        self,
        settings: DmvSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        tensors: dict[str, Tensor],
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.lexicon = Lexicon(vocabulary.words, tensors)
        self.members = listed("log_probs", tensors)
        self.device = self.members[0].device

    def tensors(self) -> dict[str, Tensor]:
        return self.lexicon.stored | numbered("log_probs", self.members)

    @classmethod
    def restore(cls, stored: Stored[DmvSettings]) -> Self:
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, stored.tensors)

    def summary(self) -> dict[str, Any]:
        traits = zip(TRAITS, self.lexicon.traits, strict=True)
        return super().summary() | {name: round(degree, 3) for name, degree in traits}

    def charts(self, sentences: Sequence[Sentence]) -> Charts:
        text = tag(self.lexicon, sentences)
        return Charts(text, self.lexicon, self.settings, self.device, self.members[0].dtype)

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self.charts(sentences).log_partitions(self.members).mean(0)

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        found = self._trees(sentences, lambda forest, _: [decoder(decode)(forest)], 1)
        return [tree for (tree,) in found]

    def _parse_around(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        if not sentences:
            return []
        is_word = by_sentence(tag(self.lexicon, sentences).is_word.tolist(), sentences)
        words = ([number for number, own in enumerate(row, 1) if own] for row in is_word)
        given = heads_corpus(list(map(restrict, (s.given_heads for s in sentences), words)))

        def pick(forest: Forest, batch: Batch) -> list[Parses]:
            return [forest.around(padded_heads(given, batch), decoder(decode))]

        return [tree for (tree,) in self._trees(sentences, pick, 1)]

    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]:
        return self._trees(sentences, lambda forest, _: forest.best(top), top, distinct=True)

    def _sample_parses(self, sentences: list[Sentence], count: int, seed: int) -> list[list[Tree]]:
        def draw(forest: Forest, batch: Batch) -> list[Parses]:
            generator = torch.Generator(self.device)
            generator.manual_seed(hash((seed, int(batch.rows[0]))) % 2**63)
            return [forest.sample(generator) for _ in range(count)]

        return self._trees(sentences, draw, count)

    def _trees(
        self, sentences: list[Sentence], pick: Pick, count: int, distinct: bool = False
    ) -> list[list[Tree]]:
        """Up to `count` trees for each sentence, with its punctuation put back."""
        if not sentences:
            return []
        charts = self.charts(sentences)
        text = charts.text
        totals = text.emissions.mean(0)
        scores = totals.repeat(count, 1)
        if distinct:  # punctuation alone has one tree
            scores[1:, text.lengths == 0] = -math.inf
        # For each tree and each word, after a first that takes the padding.
        heads, hosts = torch.zeros(2, count, len(text.cues) + 1, dtype=torch.long)
        posteriors = torch.zeros(heads.shape, dtype=torch.float64)
        for found in charts.map(lambda chart: self._decode(chart, pick)):
            rows, words, total, score, head, host, posterior = (part.cpu() for part in found)
            totals[rows] += total
            scores[:, rows] += score
            heads[:, words], hosts[:, words], posteriors[:, words] = head, host, posterior.double()

        classes = list(by_sentence(text.token_classes[0].tolist(), sentences))
        trees: list[list[Tree]] = [[] for _ in sentences]
        for tree in range(count):
            own = (values[tree, 1:] for values in (heads, hosts, posteriors))
            links = (by_sentence(x.tolist(), sentences) for x in punctuation.with_marks(text, *own))
            columns = zip(scores[tree].tolist(), totals.tolist(), *links, strict=True)
            for row, (log_prob, whole, its_heads, shades) in enumerate(columns):
                if log_prob > -math.inf:
                    words_read = sentences[row].words
                    parse = Tree(words_read, its_heads, log_prob, whole, posteriors=shades)
                    parse.classes = classes[row]
                    trees[row].append(parse)
        return trees

    @torch.no_grad()
    def _decode(self, chart: BatchInput, pick: Pick) -> tuple[Tensor, ...]:
        """The batch's rows, words and scores; and its trees' scores, heads, hosts, posteriors."""
        batch, trees = chart.batch, []
        found = pick(EnsembleForest.of(chart, self.members), batch)
        for parses in found:
            heads, posteriors = (x[:, : batch.length].T for x in (parses.heads, parses.posteriors))
            trees.append(
                (parses.scores, heads, punctuation.hosts(heads, batch.lengths), posteriors)
            )
        by_tree = (torch.stack(values) for values in zip(*trees, strict=True))
        return batch.rows, batch.tokens[1:-1], found[0].totals, *by_tree

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        """The members' mean for a head's first dependent. A type's cased forms share its figure."""
        lexicon, words = self.lexicon, self.vocabulary.words
        types = types_of(words, lexicon.numbers)
        own = EOS if head is None else int(types[self.vocabulary.id(head)])
        if head is not None and (lexicon.spellings.is_mark[own] or not lexicon.counts[own]):
            raise UserError(f"{head!r} heads nothing in a dmv model; try a word of its text.")
        row = ROOT if head is None else int(side_and_valence(LEFT if side == "left" else RIGHT, 0))
        counts = (lexicon.counts * ~lexicon.spellings.is_mark).double()
        probs = torch.zeros_like(counts)
        for member, (classes, size) in enumerate(zip(lexicon.classes, lexicon.sizes, strict=True)):
            of_class = self.members[member][row, int(classes[own])].cpu().double().exp()
            probs += (counts > 0) * of_class[classes] * lexicon.emissions(member, classes, counts)
            unseen = lexicon.emissions(member, torch.arange(size), torch.zeros(size))
            probs[UNK] += of_class[:size] @ unseen
            probs[EOS] += 0 if head is None else of_class[size]
        # The vocabulary has the commonest spelling of a type first.
        ids = torch.arange(len(words))
        first = torch.full_like(probs, EOS).long()
        first.scatter_reduce_(0, types, ids, "amin", include_self=False)
        return total_by(first, probs / len(self.members), len(words))

    def word_classes(self, top: int = 10) -> list[dict[str, Any]]:
        """The first member's classes, which `parse` shows, the commonest first.

        Args:
            top: how many words to list for each.

        Returns:
            For each class its number, share of the words, commonest words, mean roles and chance
            of being the root; and on each side, of stopping at once and of each dependent's class.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["dogs bark", "dogs run"], model="dmv", classes=[1])
        >>> model.word_classes(top=1)[0]["words"]
        ['dogs']
        """
        lexicon, probs = self.lexicon, self.members[0].cpu().exp()
        classes, size = lexicon.classes[0], lexicon.sizes[0]
        counts = lexicon.counts.double() * ~lexicon.spellings.is_mark
        tokens = total_by(classes, counts, size + 1)
        roles = total_by(classes, lexicon.roles * counts[:, None], size + 1)
        types = counts.argsort(descending=True, stable=True)[: int((counts > 0).sum())]
        used = [c for c in tokens.argsort(descending=True, stable=True).tolist() if tokens[c]]

        def beside(head: int, side: int) -> dict[str, Any]:
            *links, stop = probs[int(side_and_valence(side, 0)), head].tolist()
            ranked = sorted(used, key=lambda dependent: -links[dependent])[:top]
            rows = [{"class": number, "probability": links[number]} for number in ranked]
            return {"dependents": rows, "stop": stop}

        named = {"function": FUNCTION, "verb": VERB, "modifier": MODIFIER}
        return [
            {
                "class": own,
                "share": float(tokens[own] / tokens.sum()),
                "words": [lexicon.spellings.words[t] for t in types[classes[types] == own][:top]],
                "roles": {name: float(roles[own, at] / tokens[own]) for name, at in named.items()},
                "root": float(probs[ROOT, size, own]),
                "left": beside(own, LEFT),
                "right": beside(own, RIGHT),
            }
            for own in used
        ]


def by_sentence(values: list[Any], sentences: Sequence[Sentence]) -> Iterator[list[Any]]:
    """One value for each token, cut into a list for each sentence."""
    flat = iter(values)
    return (list(islice(flat, len(sentence))) for sentence in sentences)
