"""The base classes of models: each adds to an interface in `protocol/` the calls built on it."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from depngram_torch.corpus.chunks import chunks
from depngram_torch.corpus.documents import Document, holds_stimuli, read_documents
from depngram_torch.corpus.groups import Grouping
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.search import Search
from depngram_torch.expressions.trees import TreeFinder
from depngram_torch.io.records import GivenRecords
from depngram_torch.protocol.abilities import REFUSALS, ability
from depngram_torch.protocol.model import S, Text, TrainedModel
from depngram_torch.protocol.trees import Parsing
from depngram_torch.scoring.document_scores import document_scores, score_names
from depngram_torch.scoring.kenlm_methods import KenlmMethods
from depngram_torch.scoring.measures import Measure, check_measures
from depngram_torch.scoring.surprisal_table import Per, SurprisalTable, plain_sentences
from depngram_torch.settings import checked
from depngram_torch.text.preprocessing import Preprocessing, check_sentences
from depngram_torch.text.sentence import Sentence


class SentenceModel(TrainedModel[S]):
    """A model that scores sentences, and so documents."""

    def score_records(
        self, records: Iterable[Mapping[str, Any]], field: str, split_sentences: bool | None = None
    ) -> Iterator[dict[str, Any]]:
        """Score documents, as `task=score field=...` does.

        Args:
            records: dictionaries, which are read a chunk at a time.
            field: the key of the text. Each of its lines is a sentence.
            split_sentences: whether the text is prose instead; by default, as in training.

        Yields:
            A copy of each record with `log_prob` (ln P), `words`, `oov` and `perplexity`. The first
            and the last are None for a text with no words, or with a sentence past `length_limit`.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> [scored] = model.score_records([{"id": 7, "text": "a cat\\na cow"}], field="text")
        >>> scored["id"], scored["words"], scored["oov"]
        (7, 4, 1)
        """
        preprocessing = self._splitting(split_sentences)
        documents = read_documents(GivenRecords(records, [field]), field, preprocessing)
        return (
            {**values, **dict(zip(score_names(self, values), scores, strict=True))}
            for chunk in chunks(documents)
            for document, scores in zip(chunk, document_scores(self, chunk), strict=True)
            for values in [document.records[0].values]
        )

    def _splitting(self, split_sentences: bool | None) -> Preprocessing:
        """The model's preprocessing, with `split_sentences` if that is given."""
        if split_sentences is None:
            return self.preprocessing
        return replace(self.preprocessing, split_sentences=split_sentences)


@ability(REFUSALS[Parsing])
class TreeModel(Parsing[S], SentenceModel[S]):
    """A model that parses, and so finds expressions."""

    def expressions(
        self,
        sentences: Iterable[Text],
        top: int = 100,
        gaps: bool = False,
        word: str | None = None,
        min_count: int | None = None,
        examples: int = 5,
        keep: bool | Collection[str] = False,
    ) -> list[dict[str, Any]]:
        """Find the recurring expressions of a text, best first. Repeated sentences count once.

        Args:
            sentences: each a string or a list of words. They are read once, a few at a time.
            top, gaps, word, min_count, examples, keep: as in `task=expressions`.

        Returns:
            For each, its `expression`, `count` and `score`; `fillers`, for each gap the commonest
            with their counts; `variants`, its near-copies with theirs; `examples`, as strings; and
            the same in `concordance`, each with its `line`, `words`, `heads` and `marked` words.

        >>> import depngram_torch
        >>> text = [f"turn thing{n} off" for n in range(9)] + [f"other{n}" for n in range(200)]
        >>> (found,) = depngram_torch.train(text, iterations=1).expressions(text)
        >>> found["expression"], found["count"]
        ('turn … off', 9)
        """
        search = Search(top, gaps, word, min_count, examples)
        check_sentences(sentences)
        read = (
            given if isinstance(given, Sentence) else self.preprocessing.sentence(given, line)
            for line, given in enumerate(sentences, 1)
        )
        finder = TreeFinder(self, keep)
        text = ParsedText.read(chunks(read), finder.trees, self.preprocessing)
        finder.check_something_was_kept()
        return search.expressions(text)


@ability(REFUSALS[KenlmMethods])
class LeftToRightModel(KenlmMethods[S], SentenceModel[S]):
    """A model that scores word by word, and so makes tables of surprisal."""

    def surprisal_table(
        self,
        records: Iterable[Any],
        field: str | None = None,
        per: Per = "token",
        group: str | Sequence[str] | bool | None = None,
        split_sentences: bool | None = None,
        order_by: str | None = None,
        measures: Sequence[Measure] = (),
    ) -> Iterator[dict[str, Any]]:
        """The rows of `task=surprisal`, as dictionaries.

        Args:
            records: dictionaries; or without `field`, sentences.
            field: the key of the text.
            per: a row for each "token", for each "word" as it was typed, or for each "row".
            group: keys. Records that agree in them form one text. With False, each record is
                a text, even if it is a single word.
            split_sentences: whether the text is prose; by default, as in training.
            order_by: the key of a number that orders a group's records.
            measures: further columns, such as "entropy".

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> regions = [{"item": 1, "words": "a dog"}, {"item": 1, "words": "barks"}]
        >>> rows = model.surprisal_table(regions, field="words", per="row", group="item")
        >>> [(row["words"], round(row["bits"], 1)) for row in rows]
        [('a dog', 2.0), ('barks', 0.2)]
        """
        per = checked("per", per, Per)
        names = checked("measures", measures, tuple[Measure, ...])
        check_measures([self], names)
        columns = checked("group", group, bool | tuple[str, ...] | None)
        grouping = Grouping.from_keys(columns, checked("order_by", order_by, str | None), field)
        preprocessing = self._splitting(split_sentences)
        if field is None:
            check_sentences(records)
            texts = (Document([], plain_sentences(text, preprocessing)) for text in records)
            return SurprisalTable(self, per, None, names).dictionaries(texts)
        given = GivenRecords(records, [field, *grouping.fields])
        join_lines = per == "row" or holds_stimuli(given, grouping, preprocessing)
        documents = read_documents(given, field, preprocessing, grouping, join_lines)
        return SurprisalTable(self, per, given.field_name(field), names).dictionaries(documents)
