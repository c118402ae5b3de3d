import math

import pytest
import torch

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.protocol.model import ModelSettings, TrainedModel
from depngram_torch.rescoring.nbest import Hypothesis, NBest
from depngram_torch.tasks.rescore import Weights, score_lists
from depngram_torch.text.preprocessing import Preprocessing


class Table(TrainedModel):
    """Looks each sentence up, and remembers what it was asked."""

    def __init__(self, scores, **preprocessing):
        words = Vocabulary.count(text.split() for text in scores)
        super().__init__(ModelSettings(), words, Preprocessing(**preprocessing))
        self.scores, self.asked, self.length_limit = scores, [], 4

    def _log_probs(self, sentences):
        self.asked.append([" ".join(sentence.tokens) for sentence in sentences])
        return torch.tensor([self.scores.get(text, -math.inf) for text in self.asked[-1]])

    tensors = restore = None


def nbest(scores, reference=None):
    return NBest("id", [Hypothesis(text, score) for text, score in scores.items()], reference)


def choices(lists, models, *weights, bonus=0.0):
    return score_lists(lists, models).choose(Weights(weights, bonus)).tolist()


def test_models_and_the_word_bonus_combine_log_linearly():
    lists = [nbest({"a": -2.0, "b": -1.0, "c c": -3.0})]
    models = Table({"a": -1, "b": -5, "c c": -9}), Table({"a": -9, "b": -9, "c c": -1})
    assert choices(lists, models, 0.24, 0) == [1]
    assert choices(lists, models, 0.26, 0) == [0]
    assert choices(lists, models, 0.26, 0.37) == [0]
    assert choices(lists, models, 0.26, 0.4) == [2]
    assert choices(lists, models, 0, 0, bonus=2.1) == [2]


def test_equal_hypotheses_of_all_lists_are_scored_once_and_together():
    model = Table({"a": -1, "b": -2})
    choices([nbest({"a": 0, "b": 0}), nbest({"b": 0}), nbest({"b": 0, "a": 0})], [model], 1)
    assert model.asked == [["a", "b"]]


def test_each_model_reads_with_its_own_preprocessing_and_tokenizer():
    models = [
        Table({}),
        Table({}, lowercase=True, tokenizer="treebank"),
        Table({}, tokenizer="char"),
    ]
    lists = [NBest(1, [Hypothesis("I CAN'T", 0), Hypothesis("ignored", 0, "I'M X")])]
    score_lists(lists, models)
    assert models[0].asked == [["I CAN'T", "I'M X"]]
    assert models[1].asked == [["i ca n't", "i'm x"]]
    assert models[2].asked == [["I ' M X"]]  # the other is past the limit


def test_a_list_past_the_length_limit_keeps_its_first_choice_and_is_counted(caplog):
    lists = [nbest({"a": -2, "b": -1, "a a a a a": -9}, "a"), nbest({"a": -2, "b": -1}, "a")]
    scored = score_lists(lists, [Table({"a": -1, "b": -9})])
    assert scored.choose(Weights((1.0,), 5.0)).tolist() == [1, 0]
    report = scored.report(scored.tune())
    assert (report["too_long"], report["error_rate"], report["baseline_error_rate"]) == (1, 0.5, 1)
    assert "length_limit" in caplog.text


@pytest.mark.parametrize(
    ("scores", "weight", "chosen"),
    [
        ({"impossible": 0, "a": -50}, 0.01, 1),
        ({"impossible": 0, "a": -50}, -0.01, 1),
        ({"a": -50, "impossible": 0}, 0, 1),
        ({"impossible": -2, "too": -1}, 1, 1),
        ({"a": -1, "": -1.01}, 1, 0),
        ({"a": -1, "": -0.99}, 1, 1),
    ],
)
def test_impossible_and_empty_hypotheses(scores, weight, chosen):
    assert choices([nbest(scores)], [Table({"a": -1})], weight) == [chosen]


def test_a_model_that_can_produce_none_leaves_the_list_to_the_others():
    lists = [nbest({"b": 0, "a": -1})]
    assert choices(lists, [Table({}), Table({"a": -1, "b": -9})], 1, 1) == [1]
    assert choices(lists, [Table({"a": -1}), Table({"b": -9})], 1, 1) == [0]


def test_tuning_finds_a_bonus_unless_it_is_given():
    lists = [nbest({"a": 0, "a b": -1}, "a b"), nbest({"c": 0, "b": -1}, "b"), nbest({"a": 0})]
    scored = score_lists(lists, [Table({"a": -1, "a b": -2, "b": -1, "c": -3})])
    report = scored.report(scored.tune())
    assert (report["error_rate"], report["references"], report["changed"]) == (0, 2, 2)
    assert scored.tune(word_bonus=0.25).word_bonus == 0.25
    with pytest.raises(UserError, match="no references"):
        score_lists(lists[2:], [Table({"a": -1})]).tune()
