"""The trained syntactic model, and the same network without trees."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from depngram_torch.chart.planned.plan import Plan, plan_for
from depngram_torch.chart.planned.shift_reduce import ShiftReduce, pair_number
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import Batch, bucket, map_batches
from depngram_torch.corpus.vocabulary import BOS, Vocabulary
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import ChartModel
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.syntactic.lexicon import Lexicon
from depngram_torch.models.syntactic.network import Network
from depngram_torch.models.syntactic.scorer import SyntacticScorer
from depngram_torch.models.syntactic.settings import SyntacticSettings
from depngram_torch.models.syntactic.stacks import read_along
from depngram_torch.protocol.measures import MeasuringStack
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.trees import Parsing
from depngram_torch.runtime.indexing import take, total_by
from depngram_torch.scoring.fingerprint import fingerprint
from depngram_torch.scoring.models import LeftToRightModel, TreeModel
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree

NO_TREES = "has no trees, since it has model.head=false."
BATCH_PAIRS = {"cpu": 40_000, "cuda": 1 << 20}  # of positions; without trees, a word counts as ten


class LstmModel(LeftToRightModel[SyntacticSettings]):
    """`model.head=false`: each word is drawn from the LSTM's last state."""

    kind = "syntactic"
    refusals: ClassVar[Mapping[type, str]] = {
        **dict.fromkeys([Parsing, TreeModel], NO_TREES),
        MeasuringStack: f"{NO_TREES} Leave storage, integration and reanalysis out of measures=.",
    }

    def __init__(
        self,
        settings: SyntacticSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        network: Network,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.network, self.device = network, network.vectors.device

    @property
    def token_id(self) -> Callable[[str], int]:
        return self.network.lexicon.token_id

    def batches(self, corpus: Corpus) -> list[IndexedBatch]:
        pairs, head = BATCH_PAIRS[self.device.type], self.settings.head
        buckets = bucket(
            corpus.lengths,
            torch.arange(len(corpus)),
            lambda length: max(1, pairs // (length * (length // 2 + 2 if head else 10))),
        )
        return [batch.with_tokens(corpus).extended(IndexedBatch) for batch in buckets]

    def summary(self) -> dict[str, Any]:
        parameters = sum(weights.numel() for weights in self.network.parameters())
        return {"parameters": parameters, "has_trees": self.settings.head}

    def tensors(self) -> dict[str, Tensor]:
        return add_prefix("network", self.network.state_dict())

    @classmethod
    def restore(cls, stored: Stored[SyntacticSettings]) -> Any:
        return model_of(stored.settings, stored.vocabulary, stored.preprocessing, stored.tensors)

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        owners = torch.repeat_interleave(torch.tensor(list(map(len, sentences))) + 1)
        return total_by(owners, self._token_log_probs(sentences).double(), len(sentences))

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self._by_token(sentences, lambda b: self.network.without_trees(with_markers(b)))

    def _word_scorer(self) -> SyntacticScorer:
        return SyntacticScorer(self.network, fingerprint(self))

    def _encode(self, sentences: list[Sentence]) -> list[IndexedBatch]:
        ids = map(self.token_id, chain.from_iterable(sentence.tokens for sentence in sentences))
        return self.batches(Corpus(torch.tensor([*ids]), torch.tensor([*map(len, sentences)])))

    def _by_token(self, sentences: list[Sentence], work: Callable[[Batch], Tensor]) -> Tensor:
        """What `work` gives as [batch, length + 1, ...], for each word and `</s>`, end to end."""

        def unpadded(batch: Batch) -> tuple[Tensor, Tensor]:
            kept = torch.arange(batch.length + 1, device=self.device) <= batch.lengths[:, None]
            return batch.rows.repeat_interleave(batch.lengths + 1), work(batch)[kept]

        found = map_batches(unpadded, self._encode(sentences), self.device)
        rows, values = map(torch.cat, zip(*found, strict=True))
        return values[rows.argsort(stable=True)].cpu()


class SyntacticModel(LstmModel, ChartModel[SyntacticSettings], MeasuringStack[SyntacticSettings]):
    """P(S) is the sum over all projective trees with one root."""

    default_decode = "mbr"
    keeps_punctuation = True

    def chart_input(self, batch: IndexedBatch) -> tuple["ChartFactors", Tensor]:
        factors = chart_factors(batch.length, self.device)
        log_words, decisions = self.network.score_pairs(with_markers(batch), factors.pairs)
        reduce, left = decisions.permute(2, 3, 1, 0)  # [on the root or not, pairs, batch]
        stays = logsigmoid(-reduce) * (factors.pairs[0, :, None] > 0)  # the root always does
        # In the order of the grammar's kinds: draw, push, reduce, left and link.
        kinds = stays + log_words.T, logsigmoid(-left), logsigmoid(reduce), logsigmoid(left)
        return factors, take(torch.cat([*kinds, 0 * left[:1]]).flatten(0, 1), factors.places)

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return ChartModel._log_probs(self, sentences)

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self._by_token(sentences, partial(self._read_along, measured=False))[:, 0]

    def _stack_measures(self, sentences: list[Sentence]) -> Tensor:
        return self._by_token(sentences, partial(self._read_along, measured=True))[:, 1:]

    def _read_along(self, batch: Batch, measured: bool) -> Tensor:
        pairs = ShiftReduce(batch.length).pairs().to(self.device)
        log_words, decisions = self.network.score_pairs(with_markers(batch), pairs)
        reduce, left = decisions.unbind(2)
        return read_along(log_words, reduce, left, measured)

    def _with_choices(self, tree: Tree, sentence: Sentence, choices: list[int]) -> Tree:
        return replace(tree, link_probs=None)  # a word is drawn before it has its link


class ChartFactors(NamedTuple):
    """The chart of one length: `Forest`'s links, and where the network's outputs go."""

    grammar: ShiftReduce
    dependent: Tensor
    head: Tensor
    pairs: Tensor
    places: Tensor  # of each factor, in [kinds, on the root or not, pairs]

    @property
    def plan(self) -> Plan:
        return plan_for(self.grammar, self.pairs.device)


@lru_cache(maxsize=128)
@torch.inference_mode(False)
def chart_factors(length: int, device: torch.device) -> ChartFactors:
    grammar = ShiftReduce(length)
    codes, pairs = plan_for(grammar, device).factors.to(device), grammar.pairs().to(device)
    kind, on_root, top, last = grammar.describe(codes)
    places = (2 * kind + on_root) * pairs.shape[1] + pair_number(top, last)
    return ChartFactors(grammar, *grammar.links(codes), pairs, places)


def with_markers(batch: Batch) -> Tensor:
    """[batch, length + 2]: `<s>`, the words, and `</s>`, which also pads them."""
    return pad(batch.tokens[1:].T, (1, 0), value=BOS)


def model_of(
    settings: SyntacticSettings,
    vocabulary: Vocabulary,
    preprocessing: Preprocessing,
    tensors: Mapping[str, Tensor],
) -> LstmModel:
    """The model whose network holds these very tensors, ready to score."""
    own = select_prefix("network", tensors)
    lexicon = Lexicon(vocabulary, own["lexicon.word_rows"], own["lexicon.log_shares"])
    with torch.random.fork_rng(devices=[]):
        network = Network(settings, lexicon).eval()
    network.load_state_dict(own, assign=True)
    network.lstm.flatten_parameters()  # cuDNN would otherwise copy them for each batch
    kind = SyntacticModel if settings.head else LstmModel
    return kind(settings, vocabulary, preprocessing, network)
