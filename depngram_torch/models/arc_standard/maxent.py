"""The maximum-entropy models of transitions and of tags (Kim, Pate & Johnson, Section 4.4)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from depngram_torch.counts.keys import distinct, expand_ranges, find
from depngram_torch.em.tuning import Lbfgs
from depngram_torch.models.arc_standard.stacks import ATOMS, atom_columns
from depngram_torch.runtime.indexing import take

CONJUNCTIONS = (
    *("S1w S1p", "S2w S2p", "S3w S3p", "S1w S2w", "S1p S2p"),
    *("S1p S1lp", "S2p S2lp", "S1p S1rp", "S2p S2rp"),
    *("S1w S1ll", "S1w S1rl", "S1p S1ll", "S1p S1rl"),
    *("S2w S2ll", "S2w S2rl", "S2p S2ll", "S2p S2rl"),
    *("S1p S2p S3p", "S1p S2w S2p", "S1w S2w S2p", "S1w S1p S2p", "S1w S1p S2w"),
    *("S2p S2lp S1p", "S2p S2rp S1p", "S2p S1p S1lp", "S2p S1p S1rp"),
    *("S2p S2lp S1w", "S2p S2rp S1w", "S2p S1w S1lp"),
    "S1w S1p S2w S2p",
)
BIAS = ""
WIDEST = 4
TEMPLATE_SHIFT = 57  # a key's top bits are its template
FREQUENT = 50  # a feature seen this often has a weight for every class
CHUNK = 8192  # examples at a time, so that their scores stay in the cache
HISTORY = 8  # gradients that L-BFGS remembers


class Templates:
    """The feature templates of Table 2: from a stack's atoms to one integer key a template."""

    def __init__(self, labelled: bool, words: int, tags: int, labels: int) -> None:
        usable = {ATOMS[column] for column in atom_columns(labelled)}
        templates = [name.split() for name in (BIAS, *ATOMS, *CONJUNCTIONS)]
        templates = [atoms for atoms in templates if usable.issuperset(atoms)]
        radix = {"w": words + 1, "p": tags + 1, "l": labels + 1}
        self._columns = torch.zeros((WIDEST, len(templates)), dtype=torch.long)
        self._strides = torch.zeros_like(self._columns)
        for row, atoms in enumerate(templates):
            stride = 1
            for place, atom in enumerate(atoms):
                self._columns[place, row], self._strides[place, row] = ATOMS.index(atom), stride
                stride *= radix[atom[-1]]

    def __len__(self) -> int:
        return self._columns.shape[1]

    def keys(self, atoms: Tensor) -> Tensor:
        """[templates, stacks]. If words x tags passes 2^28, two features may share a weight."""
        by_atom = atoms.T.contiguous()
        keys = torch.arange(len(self), device=atoms.device) << TEMPLATE_SHIFT
        keys = keys[:, None].repeat(1, len(atoms))
        for columns, strides in zip(self._columns.to(keys), self._strides.to(keys), strict=True):
            keys.addcmul_(by_atom.index_select(0, columns), strides[:, None])
        return keys

    def collect(self, atoms: Tensor) -> Tensor:
        """The sorted keys of all features that occur."""
        return distinct(self.keys(atoms))

    def features(self, known: Tensor, atoms: Tensor) -> Tensor:
        """[stacks, templates]: each feature's place in `known`, or `len(known)`."""
        return find(known, self.keys(atoms)).T.int().contiguous()


@dataclass(frozen=True)
class Design:
    """The design matrix of a batch of examples, as places in the weight vector."""

    rows: Tensor  # [examples, templates]: rows of the dense block
    cells: Tensor  # [terms]: example * classes + class, for each weight of a rare feature
    weights: Tensor  # [terms]: its place in the weight vector


class WeightIndex:
    """Where each (feature, class) has its weight: a dense block for frequent features comes first.

    A rare feature has weights only for the classes that it was seen with. Dense rows for all would
    take some 50 times the memory. The block's row 0 stays zero, and stands for "not frequent".
    """

    def __init__(self, frequent: Tensor, pairs: Tensor, features: int, classes: int) -> None:
        self.frequent = frequent
        self.pairs = pairs  # sorted: feature * classes + class
        self.classes = classes
        self.dense_size = (len(frequent) + 1) * classes
        sizes = torch.bincount(pairs // classes, minlength=features + 1)
        rows = torch.zeros_like(sizes)
        rows[frequent] = torch.arange(1, len(frequent) + 1, device=rows.device)
        # Side by side, since a look-up that misses the cache should do so once.
        self._entries = torch.stack([rows, sizes.cumsum(0) - sizes, sizes], 1).int()
        self._pair_classes = (pairs % classes).int()

    @classmethod
    def observe(cls, examples: Tensor, outcomes: Tensor, features: int, classes: int) -> Self:
        is_frequent = torch.bincount(examples.flatten(), minlength=features) >= FREQUENT
        pairs = (examples.long() * classes + outcomes[:, None])[~take(is_frequent, examples)]
        return cls(is_frequent.nonzero()[:, 0], distinct(pairs), features, classes)

    def __len__(self) -> int:
        return self.dense_size + len(self.pairs)

    def design(self, examples: Tensor) -> Design:
        rows, starts, sizes = take(self._entries, examples.flatten()).T.contiguous()
        uses, pairs = expand_ranges(starts, sizes)
        cells = (uses // examples.shape[1]) * self.classes + take(self._pair_classes, pairs)
        return Design(rows.view_as(examples), cells, pairs + self.dense_size)

    def dense(self, weights: Tensor) -> Tensor:
        return weights[: self.dense_size].view(-1, self.classes)

    def log_probs(self, weights: Tensor, design: Design, allowed: Tensor | None) -> Tensor:
        """Eq. 4, [examples, classes], normalised over the classes that are `allowed`."""
        scores = embedding_bag(design.rows, self.dense(weights), mode="sum")
        scores.view(-1).index_add_(0, design.cells, take(weights, design.weights))
        if allowed is not None:
            scores.masked_fill_(~allowed, -math.inf)
        return scores.log_softmax(1)


@dataclass(frozen=True)
class Classifier:
    index: WeightIndex
    weights: Tensor

    def log_probs(self, examples: Tensor, allowed: Tensor | None = None) -> Tensor:
        return self.index.log_probs(self.weights, self.index.design(examples), allowed)

    def tensors(self, name: str) -> dict[str, Tensor]:
        return {
            f"{name}.frequent": self.index.frequent,
            f"{name}.pairs": self.index.pairs,
            f"{name}.weights": self.weights,
        }

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], name: str, features: int, classes: int) -> Self:
        index = WeightIndex(
            tensors[f"{name}.frequent"], tensors[f"{name}.pairs"], features, classes
        )
        return cls(index, tensors[f"{name}.weights"])


@dataclass(frozen=True)
class Choices:
    """A classifier's examples."""

    features: Tensor  # [examples, templates]
    outcomes: Tensor  # [examples]
    allowed: Tensor | None = None  # [examples, classes]

    def chunks(self) -> Iterator["Choices"]:
        for start in range(0, len(self.outcomes), CHUNK):
            part = slice(start, start + CHUNK)
            allowed = None if self.allowed is None else self.allowed[part]
            yield Choices(self.features[part], self.outcomes[part], allowed)

    def log_likelihood(self, classifier: Classifier) -> float:
        total = 0.0
        for part in self.chunks():
            log_probs = classifier.log_probs(part.features, part.allowed)
            total += float(log_probs.gather(1, part.outcomes[:, None]).sum())
        return total


class _Chunk:
    """Some training examples, indexed both ways: by example, and by dense row."""

    def __init__(self, index: WeightIndex, choices: Choices) -> None:
        self.index = index
        self.design = index.design(choices.features)
        self.outcomes = choices.outcomes[:, None]
        self.allowed = choices.allowed
        rows, uses = self.design.rows.flatten().sort(stable=True)
        self._users = (uses[rows > 0] // choices.features.shape[1]).int()
        self._rows, sizes = rows[rows > 0].unique_consecutive(return_counts=True)
        self._offsets = (sizes.cumsum(0) - sizes).int()

    def add_to(self, totals: Tensor, cells: Tensor) -> None:
        """Add [examples, classes] to the weights that each cell's score is the sum of."""
        if len(self._rows):
            by_row = embedding_bag(self._users, cells, self._offsets, mode="sum")
            self.index.dense(totals).index_add_(0, self._rows, by_row)
        totals.index_add_(0, self.design.weights, take(cells.view(-1), self.design.cells))


class Objective:
    """Eq. 5: -Σ ln P(outcome | features) + Σ weight² / 2σ²."""

    def __init__(self, index: WeightIndex, choices: Choices, sigma: float) -> None:
        self.index = index
        self.precision = sigma**-2
        self._chunks = [_Chunk(index, part) for part in choices.chunks()]

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its gradient: expected counts less observed ones, plus the prior's."""
        gradient = weights * self.precision
        value = (weights * gradient).sum(dtype=torch.float64) / 2
        for chunk in self._chunks:
            log_probs = self.index.log_probs(weights, chunk.design, chunk.allowed)
            chosen = log_probs.gather(1, chunk.outcomes)
            value -= chosen.sum(dtype=torch.float64)
            # softmax, since exp is slow on the -inf of forbidden classes
            chunk.add_to(gradient, log_probs.softmax(1).scatter_(1, chunk.outcomes, chosen.expm1()))
        return value, gradient

    def log_likelihood(self, weights: Tensor) -> float:
        """Σ ln P(outcome | features), without the prior."""
        scored = ((self.index.log_probs(weights, c.design, c.allowed), c) for c in self._chunks)
        return sum(float(log_probs.gather(1, c.outcomes).sum()) for log_probs, c in scored)

    def minimise(self, weights: Tensor, steps: int) -> Tensor:
        """Run L-BFGS from `weights`, in units that make rare and frequent features move alike."""
        scale = (self._observed(weights) + self.precision).pow(-0.4)
        point = weights / scale

        def closure() -> Tensor:
            value, gradient = self.evaluate(point * scale)
            point.grad = gradient.mul_(scale)
            return value

        Lbfgs(point, max_iter=steps, history_size=HISTORY).step(closure)
        return point * scale

    def _observed(self, like: Tensor) -> Tensor:
        """Each weight's count, with a little for the classes that its feature never had."""
        counts, classes = torch.zeros_like(like), self.index.classes
        for chunk in self._chunks:
            cells = like.new_full((len(chunk.outcomes), classes), 0.1 / classes)
            chunk.add_to(counts, cells.scatter_(1, chunk.outcomes, 1.0))
        return counts
