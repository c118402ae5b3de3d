"""The network: an LSTM reads the words, and every decision sees its states at two positions.

Those are the top of the stack, i, and the last word, j. With g the vector that predicts the word
after a position, and u a hidden layer over both states and their distance:

    p(word | i, j) = softmax(g_i · (1 + scale(u)) + shift(u))           and softmax(g_j) if i = j

So "the cost of these programs" goes on much as "the cost" would. The last word has its say only
through u: given g_j as well, the network follows the number of the nearer noun.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.learning.dropout import ByteDropout
from depngram_torch.learning.softmax import ClassSoftmax, OutputLayer
from depngram_torch.models.syntactic.derivation import derive
from depngram_torch.models.syntactic.lexicon import Lexicon
from depngram_torch.models.syntactic.settings import SyntacticSettings
from depngram_torch.runtime.indexing import take

HIDDEN = 128  # the size of u, at most
FURTHEST = 16  # longer distances share one vector
PAIRS_AT_ONCE = {"cpu": 4096, "cuda": 1 << 17}


class Features(NamedTuple):
    """[positions, _]: what each position gives to the pairs that it is in."""

    g: Tensor
    as_top: Tensor
    as_last: Tensor


class Network(nn.Module):
    def __init__(self, settings: SyntacticSettings, lexicon: Lexicon) -> None:
        super().__init__()
        assert settings.size is not None and settings.dropout is not None
        size, self.head, self.lexicon = settings.size, settings.head, lexicon
        # With trees, only the root draws `</s>`.
        self.softmax = ClassSoftmax(lexicon.rows, size, never=(BOS, EOS) if self.head else (BOS,))
        self.vectors = nn.Parameter(0.1 * torch.randn(self.softmax.rows, size))
        self.ending_vectors = nn.Parameter(torch.zeros(len(lexicon.shorter_endings), size))
        self.stem_vectors = nn.Parameter(torch.zeros(lexicon.stems, size))
        self.lstm = nn.LSTM(size, size, batch_first=True)
        self.from_state = nn.Linear(size, size)
        self.word_scales = nn.Parameter(torch.zeros(size))
        self.dropout = ByteDropout(settings.dropout)
        self.output_dropout = ByteDropout(settings.dropout / 2)
        hidden = min(size, HIDDEN) if self.head else 0
        self.feature_sizes = [size, hidden, hidden]
        if self.head:
            self.from_position = nn.Linear(size, 2 * hidden)
            self.distances = nn.Parameter(torch.zeros(FURTHEST + 1, hidden))
            self.to_word = nn.Linear(hidden, 2 * size)
            self.to_decisions = nn.Linear(hidden, 4)

    def embeddings(self) -> Tensor:
        """[rows, size], for input and output: a row's own vector, its endings' and its stem's."""
        lexicon, padding = self.lexicon, (0, len(self.vectors) - self.lexicon.rows)
        endings = take(self.ending_vectors, lexicon.shorter_endings).sum(1)
        # Not `take`: adding in place to its view would copy the whole table in the backward pass.
        summed = self.stem_vectors.index_select(0, pad(lexicon.row_stems, padding))
        return summed.add_(take(endings, pad(lexicon.row_endings, padding))).add_(self.vectors)

    def read(self, embeddings: Tensor, words: Tensor) -> Features:
        """Of [batch, positions] words, sentence after sentence."""
        embedded = self.dropout(take(embeddings, self.lexicon.input_rows(words)))
        states = self.dropout(self.lstm(embedded)[0])
        return self._features(states.flatten(0, 1), embedded.flatten(0, 1))

    def step(self, embeddings: Tensor, words: Tensor, memory: Tensor) -> tuple[Features, Tensor]:
        """`read` for one more word of each sentence. The LSTM's `memory` is [batch, 2 · size]."""
        embedded = take(embeddings, self.lexicon.input_rows(words))
        state, cell = torch.lstm_cell(embedded, memory.chunk(2, 1), *self.lstm.parameters())
        return self._features(state, embedded), torch.cat([state, cell], 1)

    def _features(self, states: Tensor, embedded: Tensor) -> Features:
        g = self.from_state(states).addcmul(self.word_scales, embedded)
        if not self.head:
            return Features(g, g[:, :0], g[:, :0])
        return Features(g, *self.from_position(states + embedded).chunk(2, 1))

    def hidden(self, features: Features, tops: Tensor, lasts: Tensor) -> Tensor:
        """[pairs, hidden]: u, for pairs of places in `features`."""
        distances = take(self.distances, (lasts - tops).clamp(max=FURTHEST))
        return (take(features.as_top, tops) + take(features.as_last, lasts) + distances).relu()

    def decisions(self, hidden: Tensor) -> Tensor:
        """[pairs, 2, 2]: the logits of reduce and of left, for a top off the root and on it."""
        return self.to_decisions(hidden).unflatten(1, (2, 2))

    def predictors(self, features: Features, tops: Tensor, lasts: Tensor) -> Tensor:
        """[pairs, size]: the softmax's input."""
        g = take(features.g, tops)
        if not self.head:
            return g
        (apart,) = (tops != lasts).nonzero(as_tuple=True)
        scale, shift = self.to_word(self.hidden(features, tops[apart], lasts[apart])).chunk(2, 1)
        return g.index_add(0, apart, shift.addcmul(scale.tanh(), take(g, apart)))

    def word_log_probs(self, output: OutputLayer, predictors: Tensor, words: Tensor) -> Tensor:
        """[pairs]: ln p of one word for each of the `predictors`."""
        rows, log_shares = self.lexicon.output_rows(words)
        return output.row_log_probs(self.output_dropout(predictors), rows) + log_shares

    def forward(
        self, words: Tensor, inputs: Tensor, lengths: Tensor, heads: Tensor | None
    ) -> Tensor:
        """Σ ln P(S, tree) over a batch, or Σ ln P(S) without trees: one softmax a word.

        `words` is [batch, length + 2], from `<s>` to `</s>`. `inputs`, which the LSTM reads in
        their place, and `heads` are [batch, length + 1].
        """
        positions = torch.arange(words.shape[1] - 1, device=words.device)
        present = positions <= lengths[:, None]
        if heads is None:
            return (self.without_trees(words, inputs) * present).sum()
        embeddings = self.embeddings()
        output, features = self.softmax(embeddings), self.read(embeddings, inputs)
        sentence, j = (present & (positions > 0)).nonzero(as_tuple=True)
        start, derivation = sentence * len(positions), derive(heads.where(present, positions))
        drawn_by, pushed_on, popped_at = (places[sentence, j] for places in derivation)
        predictors = self.predictors(features, start + drawn_by, start + j - 1)
        total = self.word_log_probs(output, predictors, words[sentence, j]).sum()

        # Three decisions a word: its drawer is not reduced; it is pushed; and at last it is popped.
        is_left = (heads[sentence, j] > j).long()
        tops, lasts = torch.cat([drawn_by, pushed_on, j]), torch.cat([j - 1, j, popped_at])
        kinds = torch.cat([0 * j, 0 * j + 1, is_left])
        on_root = (derivation.pushed_on[sentence.repeat(3), tops] == 0).long()
        hidden = self.hidden(features, start.repeat(3) + tops, start.repeat(3) + lasts)
        logits = self.decisions(hidden).flatten(1).gather(1, (2 * kinds + on_root)[:, None])
        stays, pops = logits[:, 0].split([2 * len(j), len(j)])
        return total + (logsigmoid(torch.cat([-stays, pops])) * (tops > 0)).sum()

    def without_trees(self, words: Tensor, inputs: Tensor | None = None) -> Tensor:
        """[batch, length + 1]: ln p of each word after `<s>`, from the last state alone."""
        embeddings = self.embeddings()
        g = self.read(embeddings, words[:, :-1] if inputs is None else inputs).g
        log_probs = self.word_log_probs(self.softmax(embeddings), g, words[:, 1:].flatten())
        return log_probs.view(len(words), -1)

    def score_pairs(self, words: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """For all of the chart's [2, pairs]: [batch, pairs] ln p(word j + 1 | i, j), and the
        [batch, pairs, 2, 2] `decisions`. `words` is as in `forward`."""
        embeddings = self.embeddings()
        output, features = self.softmax(embeddings), self.read(embeddings, words[:, :-1])
        starts = torch.arange(len(words), device=words.device) * (words.shape[1] - 1)
        tops, lasts = (starts[:, None] + pairs[:, None]).flatten(1)
        decisions = self.decisions(self.hidden(features, tops, lasts))
        ends = ((pairs[0] == 0) & (pairs[1] > 0)).repeat(len(words))
        following = words[:, pairs[1] + 1].flatten()
        log_words = self.draw(output, features, tops, lasts, following, ends)
        return log_words.view(len(words), -1), decisions.view(len(words), -1, 2, 2)

    def draw(
        self,
        output: OutputLayer,
        features: Features,
        tops: Tensor,
        lasts: Tensor,
        words: Tensor,
        ends: Tensor,
    ) -> Tensor:
        """[pairs]: ln p(word | top, last). A pair that `ends` the sentence, being the root after
        its word, draws only `</s>`; and no other draws that."""
        log_probs = (ends & (words == EOS)).to(output.bias).log()
        (drawing,) = (~ends & ((words != EOS) | (not self.head))).nonzero(as_tuple=True)
        found = [
            self.word_log_probs(output, self.predictors(features, tops[n], lasts[n]), words[n])
            for n in drawing.split(PAIRS_AT_ONCE[words.device.type])
        ]
        return log_probs.index_copy(0, drawing, torch.cat(found))
