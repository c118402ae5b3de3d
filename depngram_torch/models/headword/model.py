"""The headword model and its settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.models.headword.lexicon import KanaLexicon
from depngram_torch.models.headword.parser import batches, headwords_of, parse
from depngram_torch.models.headword.scorer import MixtureWeights, Scorer
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import ModelSettings, S, Stored, Text, TrainedModel
from depngram_torch.protocol.trees import Linking, Parsing
from depngram_torch.runtime.indexing import take
from depngram_torch.scoring.models import SentenceModel
from depngram_torch.settings import at_least, within
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Linkage, Sentence

LENGTH_LIMIT = 300  # words; the parser takes a step for each pair of headwords

UNIVERSAL = "ADP AUX CCONJ DET PART PRON PUNCT SCONJ SYM"
PENN = "CC DT EX IN MD PDT POS PRP* RP TO W?* HYPH NFP -?RB- , . : `` ''"
JAPANESE = "助詞* 助動詞* 判定詞* 接頭辞* 接頭詞* 接尾辞* 特殊* 記号* 補助記号*"


@dataclass(frozen=True)
class HeadwordSettings(ModelSettings):
    """The `model.*` keys. A weight that is None is tuned on the dev set."""

    headword_weight: float | None = None  # λ1 of Eq. 13
    bigram_weight: float | None = None  # λ2 of Eq. 13
    parse_weight: float | None = None  # PW
    window: int = 3  # N of Section 3.3
    cutoff: int = 2
    link_smoothing: float = 1.0
    function_words: str | None = None
    function_tags: tuple[str, ...] = tuple(f"{UNIVERSAL} {PENN} {JAPANESE}".split())

    def __post_init__(self) -> None:
        within("model.headword_weight", self.headword_weight, 0, 1)
        within("model.bigram_weight", self.bigram_weight, 0, 1)
        within("model.parse_weight", self.parse_weight, 0, 1000)
        at_least("model.window", self.window, 2)
        at_least("model.cutoff", self.cutoff, 1)
        within("model.link_smoothing", self.link_smoothing, 1e-6, 1_000_000)

    def length_limit(self) -> int:
        return LENGTH_LIMIT


@ability("cannot convert kana; train one with model=headword.")
class Converting(TrainedModel[S]):
    """Has the readings with which `task=convert` turns kana into kanji."""

    lexicon: KanaLexicon


class HeadwordModel(
    SentenceModel[HeadwordSettings], Linking[HeadwordSettings], Converting[HeadwordSettings]
):
    """Its score is ln P(W | D) + PW ln P(D | W), which does not sum to 1 over sentences."""

    kind = "headword"
    refusals: ClassVar = {
        Parsing: "has undirected links in place of a tree; "
        "use model.link(), or task=parse with format=text or format=html."
    }
    measure = "entropy"

    def __init__(
        self,
        settings: HeadwordSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        scorer: Scorer,
        weights: MixtureWeights,
        lexicon: KanaLexicon,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.scorer = scorer
        self.weights = weights
        self.lexicon = lexicon

    def link(self, sentences: Sequence[Text]) -> list[Linkage]:
        """Link the headwords of each sentence, by the parser of the paper's Figure 2.

        Args:
            sentences: Each a string or a list of words. One past the length limit gets no links.

        Returns:
            For each sentence, its `words`, its `links` as pairs of positions that count from 1,
            and their `link_probs`.

        >>> import depngram_torch
        >>> text = ["the dog chased the cat", "the cat saw the bird", "the bird sang"]
        >>> model = depngram_torch.train(text, "headword", data={"holdout": 0})
        >>> model.link(["the dog chased the bird"])[0].links
        [(2, 3), (3, 5)]
        """
        read = self.read(sentences)
        linkages = [Linkage(sentence.words, [], []) for sentence in read]
        corpus = self.vocabulary.encode([s.tokens if self.takes(s) else [] for s in read])
        is_headword = self.scorer.is_headword.cpu()
        positions = torch.arange(corpus.words) - corpus.starts.repeat_interleave(corpus.lengths) + 1
        positions = positions[take(is_headword, corpus.ids)].to(self.scorer.trigram.device)
        for batch in batches(headwords_of(corpus, is_headword), positions.device):
            strengths = self.scorer.links.strengths(batch)
            links = parse(strengths).links
            left, right, rows = links.nonzero(as_tuple=True)
            ends = (positions[batch.places[end, rows]] for end in (left, right))
            columns = batch.rows[rows], *ends, strengths[links]
            for row, first, second, prob in zip(*(c.tolist() for c in columns), strict=True):
                linkages[row].links.append((first, second))
                linkages[row].link_probs.append(prob)
        return linkages

    def corpus_scores(self, corpus: Corpus) -> Tensor:
        """[sentences]: the score of word ids, whatever their length."""
        return self.scorer.terms(corpus).scores(self.weights)

    def summary(self) -> dict[str, Any]:
        counted = super().summary()["parameters"] + 2 * len(self.scorer.links.pairs)
        return {"parameters": counted, "weights": self.weights._asdict()}

    def tensors(self) -> dict[str, Tensor]:
        weights = torch.tensor(self.weights, dtype=torch.float64)
        return {**self.scorer.tensors(), **self.lexicon.tensors(), "weights": weights}

    def strings(self) -> dict[str, list[str]]:
        return self.lexicon.strings()

    @classmethod
    def restore(cls, stored: Stored[HeadwordSettings]) -> Self:
        text = stored.vocabulary, stored.preprocessing
        return cls(
            stored.settings,
            *text,
            Scorer.from_tensors(stored.tensors, stored.settings.link_smoothing),
            MixtureWeights(*stored.tensors["weights"].tolist()),
            KanaLexicon.restore(stored.tensors, stored.strings, *text),
        )

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self.corpus_scores(self.vocabulary.encode_sentences(sentences))
