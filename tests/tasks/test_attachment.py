"""Attachment accuracy, counted by hand for a parser whose answers are fixed."""

import pytest

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.protocol.trees import Parsing
from depngram_torch.tasks.attachment import attachment
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree


class FirstWordHeadsAll(Parsing):
    _log_probs = tensors = restore = None

    def _parse(self, sentences, decode):
        return [Tree(s.words, [0] + [1] * (len(s) - 1), 0, 0) for s in sentences]


def gold(text, heads):
    return Sentence(text.split(), text.split(), 3, heads=heads)


TREEBANK = [
    gold("the dog barks .", [2, 3, 0, 3]),
    gold("go , go home", [0, 1, 2, 3]),
    gold("!", [0]),
]


@pytest.fixture
def model():
    return FirstWordHeadsAll(ModelSettings(), Vocabulary([]), Preprocessing())


def test_the_model_and_both_baselines(model):
    assert attachment(model, TREEBANK) == {
        "directed": 3 / 9,
        "undirected": 4 / 9,
        "baselines": {
            "head_is_next_word": {"directed": 3 / 9, "undirected": 7 / 9},
            "head_is_previous_word": {"directed": 6 / 9, "undirected": 8 / 9},
        },
        "sentences": 3,
        "words": 9,
        "unparsed": 0,
        "skipped": 0,
    }


def test_punctuation_is_dropped_before_the_length_is_capped(model):
    report = attachment(model, TREEBANK, drop_punctuation=True, max_length=3)
    assert (report["sentences"], report["words"], report["directed"]) == (2, 6, 2 / 6)
    assert attachment(model, TREEBANK, max_length=3)["words"] == 1


def test_a_sentence_past_the_limit_counts_as_wrong(model):
    model.length_limit = 3
    report = attachment(model, TREEBANK)
    assert (report["undirected"], report["unparsed"], report["skipped"]) == (1 / 9, 2, 2)


def test_text_without_trees_is_refused(model):
    with pytest.raises(UserError, match="line 3: the sentence has no gold tree"):
        attachment(model, [gold("a b", None)])


def test_an_empty_selection_is_refused(model):
    with pytest.raises(UserError, match="no sentence to score"):
        attachment(model, TREEBANK[:2], max_length=1)


def test_words_without_a_gold_head_are_left_out(model):
    begun = gold("a b c d", None)
    begun.partial_heads = [2, -1, 1, -1]
    report = attachment(model, [begun])
    assert (report["words"], report["directed"], report["undirected"]) == (2, 1 / 2, 1 / 2)
