"""The syntactic model, against a parser that keeps every stack apart."""

import math
import shutil
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache

import pytest
import torch

import depngram_torch
from depngram_torch import UserError
from depngram_torch.chart.planned.shift_reduce import ShiftReduce
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.learning import rare_words
from depngram_torch.models.syntactic import teacher
from depngram_torch.models.syntactic.network import Network
from depngram_torch.scoring.measures import measure_tokens
from depngram_torch.training.api import fit
from tests import enumeration
from tests.contract import DATA, TEACHER, TREEBANK
from tests.models.dependency_tools import DEV, SENTENCES, TINY, trained

KEYS = {"size": 8, "learning_rate": 0.2, "teacher": TEACHER}


@pytest.fixture(scope="module")
def model():
    return trained("syntactic", **KEYS)


@dataclass(frozen=True)
class Path:
    stack: tuple = (0,)
    links: tuple = ()  # (dependent, head)
    prob: float = 1.0
    drawn_by: int = 0
    length: int = 0  # of the links between words that the last word made

    def popped(self, head, prob):
        length = self.length + abs(self.stack[-1] - head) * (head > 0)
        links = (*self.links, (self.stack[-1], head))
        return Path(self.stack[:-1], links, self.prob * prob, self.drawn_by, length)


@cache
def simulate(model, sentence):
    """For each word and `</s>`: all paths as they are about to draw it, and once they have."""
    ids = [BOS, *map(model.token_id, sentence.split()), EOS]
    pairs = ShiftReduce(len(ids) - 2).pairs()
    with torch.no_grad():
        log_words, logits = model.network.score_pairs(torch.tensor([ids]), pairs)
    words = dict(zip(map(tuple, pairs.T.tolist()), log_words[0].exp().tolist(), strict=True))
    pops = dict(zip(words, logits[0].sigmoid().tolist(), strict=True))

    def pop_on(path, last, is_left):
        top = path.stack[-1]
        chance = pops[top, last][is_left][len(path.stack) == 2] if top else 0
        yield replace(path, prob=path.prob * (1 - chance))
        if top:
            yield from pop_on(
                path.popped(last if is_left else path.stack[-2], chance), last, is_left
            )

    paths, steps = [Path()], []
    for j in range(1, len(ids)):
        ready = [p for path in paths for p in pop_on(replace(path, length=0), j - 1, False)]
        paths = [
            replace(p, prob=p.prob * words[p.stack[-1], j - 1], drawn_by=p.stack[-1]) for p in ready
        ]
        paths = [path for path in paths if path.prob]
        if ids[j] != EOS:
            paths = [replace(p, stack=(*p.stack, j)) for q in paths for p in pop_on(q, j, True)]
        steps.append((ready, paths))
    return steps


def tree_probs(model, sentence):
    _, paths = simulate(model, sentence)[-1]
    found = {tuple(head for _, head in sorted(path.links)): path.prob for path in paths}
    assert len(found) == len(paths)  # a tree has one derivation
    return found


def total(paths):
    return sum(path.prob for path in paths)


@pytest.mark.parametrize("sentence", SENTENCES)
def test_the_chart_sums_and_ranks_all_projective_trees(model, sentence):
    probs = tree_probs(model, sentence)
    assert sorted(probs) == sorted(enumeration.trees(len(sentence.split())))
    whole, ranked = sum(probs.values()), sorted(probs, key=probs.get, reverse=True)
    assert model.log_probs([sentence, "a cat"])[0] == pytest.approx(math.log(whole))
    (tree,) = model.parse([sentence], decode="viterbi")
    assert (tuple(tree.heads), tree.log_prob) == (
        ranked[0],
        pytest.approx(math.log(probs[ranked[0]])),
    )
    posteriors = [
        sum(prob for heads, prob in probs.items() if heads[word] == head) / whole
        for word, head in enumerate(tree.heads)
    ]
    assert tree.posteriors == pytest.approx(posteriors)
    assert [tuple(t.heads) for t in model.best_parses([sentence], 3)[0]] == ranked[:3]


def test_training_scores_each_tree_as_the_parser_builds_it(model):
    sentence = "a cat sees the dog"
    words = torch.tensor([[BOS, *map(model.token_id, sentence.split()), EOS, EOS, EOS]])
    for heads, prob in tree_probs(model, sentence).items():
        with torch.no_grad():
            padded = torch.tensor([[0, *heads, 0, 0]])
            found = model.network(words, words[:, :-1], torch.tensor([5]), padded)
        assert found == pytest.approx(math.log(prob))


def test_prefix_probabilities_and_the_stacks_measures_are_exact(model):
    names = ["storage", "integration", "reanalysis"]
    measured = measure_tokens(model, model.read(SENTENCES), names)
    for sentence, bits, found in zip(SENTENCES, model.surprisals(SENTENCES), measured, strict=True):
        for (ready, paths), so_far, values in zip(
            simulate(model, sentence), bits.cumsum(0), found.tolist(), strict=True
        ):
            prefix = total(paths)
            assert so_far == pytest.approx(-math.log2(prefix))
            before, after = defaultdict(float), defaultdict(float)
            for path in ready:
                before[path.stack[-1]] += path.prob / total(ready)
            for path in paths:
                after[path.drawn_by] += path.prob / prefix
            assert values == pytest.approx(
                [
                    sum(path.prob * (len(path.stack) - 1) for path in paths) / prefix,
                    sum(path.prob * path.length for path in paths) / prefix,
                    sum(q * math.log2(q / before[top]) for top, q in after.items()),
                ]
            )


def test_an_unknown_word_is_read_by_its_ending_but_predicted_as_unk(monkeypatch, tmp_path):
    monkeypatch.setattr(rare_words, "NEVER_RARE", 0)
    monkeypatch.setattr(rare_words, "FEWEST_SHARERS", 4)
    text = [f"the {a}{b}{end}" for a in "bc" for b in "dfhjklmn" for end in ("s bark", "g barks")]
    options = {"data": {"holdout": 0}, "dtype": "float64", "batch_words": 12, "dropout": 0}
    model = fit(text, "syntactic", folder=tmp_path / "own", iterations=5, **options, **KEYS).model
    plural, singular = model.surprisals(["the zorps bark", "the zorg bark"])
    assert plural[1] == singular[1] and plural[2] < singular[2] - 1

    # A mixture hands the spelling on, whether or not another member knows the word.
    fit(["the zorg bark"], "kneser_ney", folder=tmp_path / "other", data={"holdout": 0})
    members = [str(tmp_path / name) for name in ("own", "other")]
    mixture = depngram_torch.train(None, "mixture", members=members, weights=[0.5, 0.5])
    for own in (model, mixture):
        for sentence in ("the zorps bark", "the zorg bark"):
            by_word = list(own.full_scores(sentence))
            assert sum(score for score, _, _ in by_word) == pytest.approx(own.score(sentence))
            assert by_word[1][2] == (sentence.split()[1] not in own)


def test_an_unknown_capital_mark_or_number_is_read_as_a_known_one():
    text = ["the dog , 12 bark", "the cat bark !"]
    model = fit(text, "syntactic", data={"holdout": 0}, iterations=1, head=False, size=8).model
    known, unknown = model.surprisals(
        ["the bark ! bark , bark 12 bark", "The bark !! bark ( bark 7th bark"]
    )
    assert torch.equal(known[1::2], unknown[1::2]) and (known[:-1:2] != unknown[:-1:2]).all()


def test_the_forms_of_a_word_share_a_stem():
    families = ["walk walks walked walker walkers", "cat cats", "conceals concealed"]
    text = [*families, "talk a an"]
    model = fit(text, "syntactic", data={"holdout": 0}, iterations=1, head=False, size=8).model
    lexicon = model.network.lexicon
    *shared, alone = (
        {int(lexicon.row_stems[lexicon.word_rows[model.token_id(word)]]) for word in line.split()}
        for line in text
    )
    assert sorted(map(list, shared)) == [[1], [2], [3]] and alone == {0}


@pytest.mark.parametrize("keys", [{"head": False}, {"teacher": TEACHER}])
def test_training_reads_rarer_words_as_unknown_more_often_and_still_predicts_them(
    monkeypatch, keys
):
    forward, seen = Network.forward, []

    def spy(network, words, inputs, *rest):
        seen.append(torch.stack([words[:, :-1].flatten(), inputs.flatten()]))
        return forward(network, words, inputs, *rest)

    monkeypatch.setattr(Network, "forward", spy)
    text = [f"the rare{n % 100} common{n % 10}" for n in range(400)]
    model = fit(text, "syntactic", data={"holdout": 0}, iterations=2, size=8, **keys).model
    words, inputs = torch.cat(seen, 1)
    assert UNK not in words and ((inputs == words) | (inputs == UNK)).all()
    for start, count in (("rare", 4), ("common", 40), ("the", 400), ("<s>", math.inf)):
        own = torch.tensor([word.startswith(start) for word in model.vocabulary.words])[words]
        assert (inputs[own] == UNK).double().mean() == pytest.approx(4 / (4 + count), abs=0.04)


def test_given_trees_go_to_the_teacher_alone():
    text = ["one two three", "two one", "three"]
    outcome = fit(text, "syntactic", treebank=TREEBANK, iterations=1, size=8, data={"holdout": 0})
    assert sorted(outcome.model.vocabulary.words[3:]) == ["one", "three", "two"]
    assert outcome.metrics["train_words"] == 6
    assert "teacher_networks" in outcome.metrics["curves"]


def test_the_model_learns_its_teachers_trees_and_then_does_without_it(tmp_path):
    options = {"data": {"holdout": 0}, "iterations": 1}
    fit(TINY, "depngram", direction="left", folder=tmp_path / "teacher", **options)
    keys = KEYS | {"teacher": str(tmp_path / "teacher"), "learning_rate": 0.05, "dropout": 0}
    fit(TINY * 20, "syntactic", folder=tmp_path / "run", batch_words=20, **keys, **options)
    shutil.rmtree(tmp_path / "teacher")
    for tree in depngram_torch.load(tmp_path / "run").parse(DEV):
        assert all(head > word for word, head in enumerate(tree.heads[:-1], 1))


def test_a_teachers_crossing_links_are_lifted(monkeypatch, model):
    crossing = replace(model.parse(["a b c d"])[0], heads=[3, 0, 2, 1])
    parser = depngram_torch.load(TEACHER)
    monkeypatch.setattr(parser, "parse", lambda sentences: [crossing])
    data = teacher.Dataset(model.read(["a b c d"]), [], [], model.vocabulary, parser.preprocessing)
    heads = teacher._Trees(parser, data, teacher.Ranks()).step({}, 1).result["heads"].tolist()
    assert enumeration.is_projective_tree(heads) and heads[1:3] == [0, 2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"head": False, "treebank": TREEBANK}, "leave data.trees out"),
        ({"head": False, "teacher": TEACHER}, "leave model.teacher out"),
        ({"teacher": TEACHER, "treebank": TREEBANK}, "give one of the two"),
        ({"teacher": str(DATA / "pruned.arpa")}, "cannot give a tree"),
    ],
)
def test_a_teacher_that_cannot_serve_is_refused(keys, message):
    with pytest.raises(UserError, match=message):
        fit(TINY, "syntactic", **keys)


def test_without_the_head_there_are_no_trees_and_no_stack():
    plain = trained("syntactic", size=8, learning_rate=0.2, head=False)
    with pytest.raises(UserError, match=r"model\.head=false"):
        plain.parse(["the dog"])
    with pytest.raises(UserError, match=r"model\.head=false"):
        plain.surprisal_table(["the dog"], measures=["storage"])
