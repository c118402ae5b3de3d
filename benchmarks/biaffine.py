"""A small biaffine parser with a tree CRF loss (Dozat & Manning 2017; Zhang, Li & Zhang 2020).

python benchmarks/biaffine.py TRAIN.conllu TEST.conllu [class=all|MatrixTree,...] [crf=supar]
    [epochs=1] [longest=30] [seed=0] [device=cuda]

It reads words and their given tags, in sentences of at most `longest` words. `class` lists any of
the four distributions, and `crf=supar` takes supar's in place of this project's.
"""

import sys
import time
from typing import Any, NamedTuple

import torch
from tables import heading, row
from torch import Tensor, nn
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from depngram_torch import chart
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.corpus.vocabulary import BOS, Vocabulary
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

BATCH, SIZE, RANK, DROPOUT = 32, 100, 32, 0.2
CLASSES = "DependencyCRF", "MatrixTree", "Dependency2oCRF", "DependencyNgramCRF"


class Example(NamedTuple):
    """A sentence with the root first, or a padded batch of them."""

    words: Tensor
    tags: Tensor
    heads: Tensor


class Parser(nn.Module):
    def __init__(self, words: int, tags: int, kind: str) -> None:
        super().__init__()
        self.kind, self.dropout = kind, nn.Dropout(DROPOUT)
        self.words, self.tags = nn.Embedding(words, SIZE), nn.Embedding(tags, SIZE)
        nn.init.normal_(self.words.weight, std=0.1)
        self.lstm = nn.LSTM(SIZE, SIZE, batch_first=True, bidirectional=True)
        self.as_dependent = nn.Sequential(nn.Linear(2 * SIZE, SIZE), nn.LeakyReLU(0.1))
        self.as_head = nn.Sequential(nn.Linear(2 * SIZE, SIZE), nn.LeakyReLU(0.1))
        self.biaffine = nn.Linear(SIZE, SIZE)
        self.triaffine = nn.Linear(2 * SIZE, 3 * RANK)

    def forward(self, batch: Example, lens: Tensor) -> Any:
        """The scores that the distribution takes."""
        inputs = self.dropout(self.words(batch.words) + self.tags(batch.tags))
        packed = pack_padded_sequence(inputs, lens + 1, True, enforce_sorted=False)
        states = self.dropout(pad_packed_sequence(self.lstm(packed)[0], batch_first=True)[0])
        arcs = self.biaffine(self.as_dependent(states)) @ self.as_head(states).mT
        if self.kind in ("DependencyCRF", "MatrixTree"):
            return arcs
        # The third position is a sibling, or the head's head.
        triples = torch.einsum("bdr,bhr,btr->bdht", *self.triaffine(states).chunk(3, 2))
        return (arcs, triples) if self.kind == "Dependency2oCRF" else arcs[..., None] + triples


def collate(examples: list[Example], device: str) -> list[tuple[Example, Tensor]]:
    """Batches, and their lengths, which stay on the CPU."""
    batches = []
    for start in range(0, len(examples), BATCH):
        some = examples[start : start + BATCH]
        columns = (pad_sequence(list(own), True).to(device) for own in zip(*some, strict=True))
        batches.append((Example(*columns), torch.tensor([len(e.words) - 1 for e in some])))
    return batches


def projectivise(examples: list[Example]) -> list[Example]:
    """The projective trees that keep the most arcs; a word that loses its head prefers the next."""
    heads = pad_sequence([example.heads for example in examples], True)
    size, lens = heads.shape[1], [len(example.heads) - 1 for example in examples]
    kept = one_hot(heads, size) + one_hot(heads.gather(1, heads), size) / size
    best = chart.best_heads(kept, lens)
    return [e._replace(heads=own[: len(e.heads)]) for e, own in zip(examples, best, strict=True)]


def supar_class(kind: str) -> Any:
    from chart import supar_crf

    if kind not in ("DependencyCRF", "MatrixTree"):
        sys.exit("crf=supar takes DependencyCRF or MatrixTree, whose trees are heads alone.")
    return lambda scores, lens: supar_crf(kind)(scores, lens.to(scores.device))


def train_and_test(
    parser: Parser, crf: Any, train: list[Example], test: list[Example], epochs: int, device: str
) -> tuple[float, float]:
    """The CPU seconds of an epoch, and the share of the test set's heads that are right."""
    optimiser, start = torch.optim.Adam(parser.parameters(), lr=4e-3), time.process_time()
    steps = epochs * -(-len(train) // BATCH)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    for _ in range(epochs):
        for batch, lens in collate([train[i] for i in torch.randperm(len(train))], device):
            loss = -crf(parser(batch, lens), lens).log_prob(batch.heads).sum()
            optimiser.zero_grad()
            (loss / lens.sum()).backward()
            optimiser.step()
            schedule.step()
    seconds, right = time.process_time() - start, 0
    parser.eval().requires_grad_(False)
    for batch, lens in collate(test, device):
        trees = crf(parser(batch, lens), lens)
        right += int((trees.argmax == batch.heads)[trees.mask].sum())
    return seconds / epochs, right / sum(len(example.heads) - 1 for example in test)


def main() -> None:
    options = {"class": CLASSES[0], "crf": "ours", "epochs": "1", "longest": "30"}
    options |= {"seed": "0", "device": "cpu"} | dict(word.split("=") for word in sys.argv[3:])
    kinds = CLASSES if options["class"] == "all" else options["class"].split(",")
    if len(sys.argv) < 3 or not set(kinds) <= set(CLASSES):
        sys.exit(__doc__)

    def read(path: str) -> list[Sentence]:
        sentences = read_sentences(path, Preprocessing(lowercase=True))
        return [s for s in sentences if s.heads and s.tags and len(s) <= int(options["longest"])]

    def encode(sentence: Sentence) -> Example:
        ids = [BOS, *map(words.id, sentence.tokens)], [BOS, *map(tags.id, sentence.tags or [])]
        return Example(*map(torch.tensor, (*ids, [0, *(sentence.heads or [])])))

    splits = read(sys.argv[1]), read(sys.argv[2])
    if not all(splits):
        sys.exit("Both files must be CoNLL-U with heads and tags.")
    words = Vocabulary.count((s.tokens for s in splits[0]), min_count=2)
    tags = Vocabulary.count(s.tags or [] for s in splits[0])
    train, test = (list(map(encode, split)) for split in splits)
    print(f"{len(train):,} sentences to train on; {sum(map(len, splits[1])):,} test words\n")
    heading("class", "CPU seconds an epoch", "heads right")
    for kind in kinds:
        crf = supar_class(kind) if options["crf"] == "supar" else getattr(chart, kind)
        examples = train if kind == "MatrixTree" else projectivise(train)
        torch.manual_seed(int(options["seed"]))
        parser = Parser(len(words), len(tags), kind).to(options["device"])
        seconds, right = train_and_test(
            parser, crf, examples, test, int(options["epochs"]), options["device"]
        )
        row(f"`{kind}`", f"{seconds:.1f}", f"{right:.1%}")


if __name__ == "__main__":
    main()
