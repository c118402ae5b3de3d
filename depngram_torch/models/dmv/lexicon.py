"""What the model knows of each word type, and new text read by it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.table import listed, numbered
from depngram_torch.models.dmv import classes as word_classes
from depngram_torch.models.dmv.roles import FUNCTION
from depngram_torch.models.dmv.spelling import Spellings, is_capitalised
from depngram_torch.models.dmv.type_counts import TypeCounts, number_types, types_of, with_edges
from depngram_torch.runtime.indexing import take, total_by


@dataclass(frozen=True)
class ClassedText:
    """Sentences as the members see them. A token is a word or a punctuation mark."""

    is_word: Tensor  # [tokens]
    types: Tensor  # [tokens]
    token_classes: Tensor  # [members, tokens]
    token_roles: Tensor  # [tokens, 4]
    token_lengths: Tensor  # [sentences]
    lengths: Tensor  # [sentences]; 0 for one that is all punctuation
    classes: Tensor  # [members, words]
    cues: Tensor  # [words, 7]: the roles, ln count, whether in a name, and the phrase's number
    emissions: Tensor  # [members, sentences]: Σ ln p(word | class)


class Lexicon:
    """Its tensors stay on the CPU. The vocabulary's `words` give the types their spellings."""

    def __init__(self, words: Sequence[str], tensors: Mapping[str, Tensor]) -> None:
        self.stored = {
            name: tensor.cpu() for name, tensor in tensors.items() if name.startswith("lexicon.")
        }
        self.numbers = number_types(words)
        self.counts = self.stored["lexicon.counts"]  # [types]
        self.capitalised = self.stored["lexicon.capitalised"]  # [types]: inside a sentence, mostly
        self.classes = self.stored["lexicon.classes"].long()  # [members, types]
        self.roles = self.stored["lexicon.roles"]  # [types, 4]
        self.traits: list[float] = self.stored["lexicon.traits"].tolist()
        self.bigrams = listed("lexicon.bigrams", self.stored)  # of each member's classes
        self.sizes = [len(bigrams) - 1 for bigrams in self.bigrams]

    @staticmethod
    def learn(
        text: TypeCounts, classes: Tensor, sizes: Sequence[int], roles: Tensor, traits: Tensor
    ) -> dict[str, Tensor]:
        """The tensors of a lexicon with these classes and roles."""
        members = zip(classes, sizes, strict=True)
        return {
            "lexicon.counts": text.counts,
            "lexicon.capitalised": 2 * text.capitals > text.counts,
            "lexicon.classes": classes.short(),
            "lexicon.roles": roles,
            "lexicon.traits": traits,
            **numbered("lexicon.bigrams", [word_classes.class_bigrams(text, *m) for m in members]),
        }

    def tag(self, words: Sequence[str], corpus: Corpus) -> ClassedText:
        """Read a corpus whose ids number `words`, which need not be the model's vocabulary."""
        used, ids = corpus.ids.unique(return_inverse=True)
        words = [words[number] for number in used.tolist()]
        spellings = Spellings([word.lower() for word in words])
        types = take(types_of(words, self.numbers), ids)
        capitals = take(is_capitalised(words), ids).index_fill_(0, corpus.starts, False)
        capitals &= self.capitalised.any()

        counts, roles = take(self.counts, types), take(self.roles, types)
        classes = self.classes.index_select(1, types)
        (unseen,) = (counts == 0).nonzero(as_tuple=True)
        if len(unseen):
            plain = spellings.features(torch.zeros(len(words), dtype=torch.bool), self.spellings)
            features = [take(values, ids[unseen]) for values in plain]
            features[-1] += capitals[unseen]
            classes[:, unseen] = self._guess(classes, corpus.lengths, unseen, features)
            of_classes = map(take, self.class_roles, classes[:, unseen])
            roles[unseen] = torch.stack(list(of_classes)).mean(0)

        is_word = ~take(spellings.is_mark, ids)
        named = capitals & is_word & (roles[:, FUNCTION] < 0.5)
        in_name = named & named.roll(1)
        # Phrases are numbered within the sentence, to stay exact as floats; 0 is the padding.
        breaks = take(spellings.is_break, ids).cumsum(0)
        phrase = 1 + breaks - take(breaks, corpus.starts).repeat_interleave(corpus.lengths)
        cues = torch.column_stack([roles, counts.clamp(min=1).log(), in_name, phrase])
        sentence = torch.repeat_interleave(corpus.lengths)[is_word]
        token_classes, classes, counts = classes, classes[:, is_word], counts[is_word]
        emissions = [self.emissions(m, own, counts).log() for m, own in enumerate(classes)]
        return ClassedText(
            is_word,
            types,
            token_classes,
            roles,
            corpus.lengths,
            sentence.bincount(minlength=len(corpus)),
            classes,
            cues[is_word],
            total_by(sentence, torch.stack(emissions, 1), len(corpus)).T,
        )

    def emissions(self, member: int, classes: Tensor, counts: Tensor) -> Tensor:
        """p(word | class) for words seen `counts` times. The unseen are one word, `<unk>`."""
        seen, novel = self.class_counts[member]
        own = torch.where(counts > 0, counts, take(novel, classes))
        return own / take(seen + novel, classes)

    @cached_property
    def class_counts(self) -> list[Tensor]:
        """[2, classes + 1]: a class's tokens, and 1 more than the words that it has seen once."""
        counts = self.counts.double() * ~self.spellings.is_mark
        both = torch.stack([counts, (counts == 1).double()], 1)
        return [
            (total_by(classes, both, size + 1) + torch.tensor([0, 1])).T
            for classes, size in zip(self.classes, self.sizes, strict=True)
        ]

    @cached_property
    def class_roles(self) -> list[Tensor]:
        """[classes, 4]: the mean roles of a class's types, which are mostly rare ones."""
        seen = (self.counts > 0).float()
        return [
            total_by(classes, self.roles * seen[:, None], size + 1)
            / total_by(classes, seen, size + 1).clamp_(min=1)[:, None]
            for classes, size in zip(self.classes, self.sizes, strict=True)
        ]

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(list(self.numbers))

    @cached_property
    def spelling_counts(self) -> list[list[Tensor]]:
        features = self.spellings.features(self.capitalised, self.spellings)
        return [
            word_classes.spelling_counts(
                word_classes.class_members(classes, self.counts, size),
                features,
                self.spellings.feature_sizes(),
            )
            for classes, size in zip(self.classes, self.sizes, strict=True)
        ]

    def _guess(
        self, classes: Tensor, lengths: Tensor, unseen: Tensor, features: list[Tensor]
    ) -> Tensor:
        """[members, unseen]: the classes of the tokens numbered `unseen`."""
        guessed = []
        for member, size in enumerate(self.sizes):
            stream, places = with_edges(
                classes[member].index_fill(0, unseen, size + 1), lengths, size
            )
            before, after = stream[places[unseen] - 1], stream[places[unseen] + 1]
            tables = self.spelling_counts[member]
            scores = word_classes.spelling_scores(tables, features)
            scores.masked_fill_(tables[0].sum(0) == 0, -torch.inf)
            guessed.append(word_classes.guess(scores, self.bigrams[member], before, after))
        return torch.stack(guessed)
