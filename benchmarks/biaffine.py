"""A small biaffine parser with a tree CRF loss (Dozat & Manning 2017; Zhang, Li & Zhang 2020).

python benchmarks/biaffine.py TRAIN.conllu DEV.conllu [crf=supar] [epochs=1] [device=cuda]

The CRF is this project's or supar's; nothing else changes.
"""

import sys
import time
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from depngram_torch.chart import DependencyCRF
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.corpus.vocabulary import BOS, Vocabulary
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

BATCH, SIZE = 32, 100


class Parser(nn.Module):
    def __init__(self, words: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(words, SIZE)
        self.lstm = nn.LSTM(SIZE, SIZE, batch_first=True, bidirectional=True)
        self.as_dependent = nn.Sequential(nn.Linear(2 * SIZE, SIZE), nn.LeakyReLU(0.1))
        self.as_head = nn.Sequential(nn.Linear(2 * SIZE, SIZE), nn.LeakyReLU(0.1))
        self.biaffine = nn.Linear(SIZE, SIZE)

    def forward(self, words: Tensor, lens: Tensor) -> Tensor:
        """[batch, dependent, head] scores, from [batch, 1 + words] ids with the root first."""
        packed = pack_padded_sequence(self.embed(words), lens.cpu() + 1, True, enforce_sorted=False)
        states, _ = pad_packed_sequence(self.lstm(packed)[0], batch_first=True)
        return self.biaffine(self.as_dependent(states)) @ self.as_head(states).mT


def is_projective(heads: list[int]) -> bool:
    spans = [sorted(arc) for arc in enumerate(heads, 1)]
    return heads.count(0) == 1 and not any(a < c < b < d for a, b in spans for c, d in spans)


def batches(sentences: list[Sentence], vocabulary: Vocabulary, device: str) -> list[list[Tensor]]:
    """Words, heads and lengths."""
    found = []
    for start in range(0, len(sentences), BATCH):
        some = sentences[start : start + BATCH]
        words = [torch.tensor([BOS, *map(vocabulary.id, s.tokens)]) for s in some]
        heads = [torch.tensor([0, *(s.heads or [])]) for s in some]
        lens = torch.tensor(list(map(len, some)))
        found.append(
            [x.to(device) for x in (pad_sequence(words, True), pad_sequence(heads, True), lens)]
        )
    return found


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    options = {"crf": "ours", "epochs": "1", "device": "cpu"}
    options |= dict(argument.split("=") for argument in sys.argv[3:])
    crf: Any = DependencyCRF
    if options["crf"] == "supar":
        from chart import supar_crf

        crf = supar_crf()  # with all of supar installed, this is `supar.structs.DependencyCRF`

    reading = Preprocessing(lowercase=True)
    train, dev = ([s for s in read_sentences(path, reading) if s.heads] for path in sys.argv[1:3])
    train = [s for s in train if is_projective(s.heads or [])]  # the CRF has no other trees
    if not train or not dev:
        sys.exit("Both files must be CoNLL-U with heads.")
    vocabulary = Vocabulary.count((s.tokens for s in train), min_count=2)
    torch.manual_seed(0)
    parser = Parser(len(vocabulary)).to(options["device"])
    optimiser = torch.optim.Adam(parser.parameters(), lr=2e-3)

    for epoch in range(1, int(options["epochs"]) + 1):
        shuffled = [train[row] for row in torch.randperm(len(train))]
        start, loss_sum = time.process_time(), 0.0
        for words, heads, lens in batches(shuffled, vocabulary, options["device"]):
            loss = -crf(parser(words, lens), lens).log_prob(heads).sum()
            optimiser.zero_grad()
            (loss / lens.sum()).backward()
            optimiser.step()
            loss_sum += loss.item()
        seconds, right = time.process_time() - start, 0
        with torch.no_grad():
            for words, heads, lens in batches(dev, vocabulary, options["device"]):
                trees = crf(parser(words, lens), lens)
                right += int((trees.argmax == heads)[trees.mask].sum())
        print(
            f"epoch {epoch}: {seconds:.1f} CPU seconds, loss {loss_sum / sum(map(len, train)):.4f}"
            f" a word, dev attachment {right / sum(map(len, dev)):.1%}"
        )


if __name__ == "__main__":
    main()
