"""`dmv` against enumeration, and on a toy language whose classes and trees are known."""

import json
import random
from collections import Counter
from dataclasses import replace

import pytest
import torch

from depngram_torch import save
from depngram_torch.errors import UserError
from depngram_torch.models.dmv.grammar import m_step
from depngram_torch.models.dmv.model import DmvModel, tag
from depngram_torch.models.dmv.settings import BIASES
from depngram_torch.models.dmv.word_order import OrderCues, position_of
from depngram_torch.tasks.attachment import attachment
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit
from tests.contract import TREEBANK
from tests.enumeration import is_projective_tree, trees

SENTENCES = ["the Old Zebra , sees dogs", "dogs", "a cat - sleeps", "Stop , the quagga barks"]
WORDS_ALONE = {"data": {"holdout": 0}, "device": "cpu"}


@pytest.fixture(scope="module")
def model():
    """Trained, and then given random roles and parameters, so that every term counts."""
    lines = ["the Old dog sees a cat .", "a cat sleeps", "dogs see the Old Cat , and stop"] * 2
    model = fit(lines, "dmv", iterations=1, classes=[3, 4], dtype="float64", **WORDS_ALONE).model
    generator, tensors = torch.Generator().manual_seed(0), model.tensors()
    roles = torch.rand(tensors["lexicon.roles"].shape, generator=generator)
    tensors["lexicon.roles"] = roles * torch.tensor([0.45, 0.5, 1, 4]) - torch.tensor([0, 0, 0, 2])
    tensors["lexicon.traits"] = torch.tensor([0.75, 0.5, -0.5, 0.7])
    for member, own in enumerate(model.members):
        counts = torch.rand(own.shape, generator=generator, dtype=own.dtype) ** 3
        tensors[f"log_probs.{member}"] = m_step(50 * counts)
    return DmvModel(model.settings, model.vocabulary, model.preprocessing, tensors)


def penalty(model, cues, head, dependent):
    """configs/model/dmv.yaml's biases, for one link. Words count from 0, and the root is -1."""
    keys, (verbs_last, few, nouns_last, compounding) = model.settings, model.lexicon.traits
    function, verb, modifier, lean, log_count, in_name, phrase = cues.double().T.tolist()
    top = dependent if head < 0 else head
    total = keys.function_head * function[top] + keys.modifier_head * modifier[top]
    total += keys.verb_head * (1 + 5 * few) * (1 - verb[top]) + keys.name_head * in_name[top]
    noun = [1 - own - other for own, other in zip(function, verb, strict=True)]
    if head < 0:
        return total + keys.verb_root * (1 - verb[top])
    passed = range(min(head, dependent) + 1, max(head, dependent))
    total += keys.distance * len(passed) + keys.punctuation * (phrase[head] != phrase[dependent])
    total += 3.5 * keys.verb_head * few * sum(verb[word] for word in passed)
    wrong_way = -lean[dependent] if dependent > head else lean[dependent]
    total += keys.function_side * function[dependent] * max(wrong_way, 0)
    last = verbs_last * verb[head] + nouns_last * (1 - verb[head])
    against = max(last, 0) if dependent > head else max(-last, 0) * (1 - modifier[dependent]) / 2
    total += keys.head_final * against * (1 - function[dependent])
    if head + 1 < len(noun) and phrase[head] == phrase[head + 1]:
        total += keys.compound_head * compounding * noun[head] * noun[head + 1]
    if dependent != head + 1:
        closes = function[dependent] * min(max(lean[dependent], 0), 1)
        total += keys.compound_head * compounding * closes
    if not passed:
        nouns = noun[head] * noun[dependent]
        total += keys.rarer_head * nouns * max(log_count[dependent] - log_count[head], 0)
    return total


def decisions(classes, size, heads):
    """The (side and valence, head's class, outcome) of each step that generates the tree."""
    yield 0, size, classes[heads.index(0)]
    for head, own in enumerate(classes):
        for side, outward in enumerate([range(head - 1, -1, -1), range(head + 1, len(heads))]):
            outcomes = [classes[word] for word in outward if heads[word] == head + 1]
            for nth, outcome in enumerate([*outcomes, size]):
                yield 1 + side + 2 * (nth > 0), own, outcome


def enumerated(model, line):
    """Every tree over the words, and their [members, trees] log-weights."""
    text = tag(model.lexicon, model.read([line]))
    forest = [list(heads) for heads in trees(len(text.cues))]
    weights = [
        [
            sum(float(log_probs[step]) for step in decisions(classes, size, heads))
            - sum(penalty(model, text.cues, h - 1, d) for d, h in enumerate(heads))
            for heads in forest
        ]
        for log_probs, classes, size in zip(
            model.members, text.classes.tolist(), model.lexicon.sizes, strict=True
        )
    ]
    return forest, torch.tensor(weights, dtype=torch.float64) + text.emissions


def over_words(tree):
    """The heads and posteriors without the punctuation."""
    places = [place for place, word in enumerate(tree.words, 1) if word.isalpha()]
    heads = [[0, *places].index(tree.heads[place - 1]) for place in places]
    return heads, [tree.posteriors[place - 1] for place in places]


def test_each_members_log_partition_is_the_sum_over_trees(model):
    expected = torch.stack([enumerated(model, line)[1].logsumexp(1) for line in SENTENCES], 1)
    found = model.charts(model.read(SENTENCES)).log_partitions(model.members)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(model.log_probs(SENTENCES), expected.mean(0))


@pytest.mark.parametrize("name", BIASES)
def test_those_sentences_feel_every_bias(model, name):
    settings = replace(model.settings, **{name: 0})
    without = DmvModel(settings, model.vocabulary, model.preprocessing, model.tensors())
    assert without.log_probs(SENTENCES).sum() > model.log_probs(SENTENCES).sum() + 1e-4


@pytest.mark.parametrize("decode", [None, "viterbi"])
def test_posteriors_and_the_decoded_tree_match_enumeration(model, decode):
    for line, tree in zip(SENTENCES, model.parse(SENTENCES, decode), strict=True):
        forest, weights = enumerated(model, line)
        arcs = Counter()
        for heads, share in zip(forest, weights.softmax(1).mean(0).tolist(), strict=True):
            arcs.update(dict.fromkeys(enumerate(heads), share))
        gains = torch.tensor([sum(arcs[arc] for arc in enumerate(heads)) for heads in forest])
        best = int((weights.mean(0) if decode else gains).argmax())
        heads, posteriors = over_words(tree)
        assert heads == forest[best]
        assert posteriors == pytest.approx([arcs[arc] for arc in enumerate(heads)])
        assert tree.log_prob == pytest.approx(float(weights[:, best].mean()))
        assert tree.sentence_log_prob == pytest.approx(float(weights.logsumexp(1).mean()))


def test_the_best_trees_come_in_order_and_run_out(model):
    for line, found in zip(SENTENCES, model.best_parses(SENTENCES, 9), strict=True):
        forest, weights = enumerated(model, line)
        ranked = weights.mean(0).argsort(descending=True)[:9]
        assert [over_words(tree)[0] for tree in found] == [forest[rank] for rank in ranked]
    assert len(model.best_parses(["? !"], 3)[0]) == 1


def test_trees_are_drawn_from_the_mixture_of_the_members(model):
    forest, weights = enumerated(model, "a cat sleeps")
    drawn = model.sample_parses(["a cat sleeps"] * 1000, 3)
    counts = Counter(tuple(tree.heads) for own in drawn for tree in own)
    shares = [counts[tuple(heads)] / 3000 for heads in forest]
    assert shares == pytest.approx(weights.softmax(1).mean(0).tolist(), abs=0.03)


def test_an_iteration_normalises_the_enumerated_counts():
    lines = ["the dog , barks", "dogs bark", "the Old dog sees dogs", "stop"]
    before, after = (
        fit(lines, "dmv", iterations=n, classes=[3], dtype="float64", **WORDS_ALONE).model
        for n in (0, 1)
    )
    counts = torch.zeros_like(before.members[0])
    for line in lines:
        forest, weights = enumerated(before, line)
        (classes,) = tag(before.lexicon, before.read([line])).classes.tolist()
        for heads, share in zip(forest, weights[0].softmax(0), strict=True):
            for step in decisions(classes, 3, heads):
                counts[step] += share
    torch.testing.assert_close(after.members[0], m_step(counts))
    torch.testing.assert_close(after.members[0][1:].exp().sum(2), torch.ones(4, 4).double())


def test_tags_and_heads_change_nothing_that_is_learnt(train_cli, tmp_path):
    rows = [line.split("\t") for line in TREEBANK.read_text().splitlines()]
    for row in rows:
        if len(row) == 10 and row[0].isdigit():
            row[2:8] = ["lemma", "PUNCT", "X", "_", str(int(row[0]) - 1), "dep"]
    (tmp_path / "other.conllu").write_text("".join("\t".join(row) + "\n" for row in rows) + "\n")
    for name, path in (("gold", TREEBANK), ("other", "other.conllu")):
        keys = ["model=dmv", "model.classes=[4]", "train.iterations=2", f"data.train={path}"]
        finished = train_cli(*keys, f"hydra.run.dir={name}")
        assert finished.status == 0 and "ignores its heads" in finished.err
        assert "model=parser" in finished.err
    gold, other = (tmp_path / name / "model.safetensors" for name in ("gold", "other"))
    assert gold.read_bytes() == other.read_bytes()


def test_punctuation_follows_its_rule(model):
    lines = ['" the dog , a cat ; - sleeps ! "', "( dogs )", "... ! ?", "!", "a , cat , sleeps"]
    for tree in (tree for own in model.sample_parses(lines, 8) for tree in own):
        assert is_projective_tree(tree.heads)
        words = [place for place, word in enumerate(tree.words, 1) if word.isalpha()]
        links = [[*sorted((word, tree.heads[word - 1])), word] for word in words]
        for mark in set(range(1, len(tree.words) + 1)) - set(words):
            over = [(right - left, word) for left, right, word in links if 0 < left < mark < right]
            root = tree.heads.index(0) + 1
            assert tree.heads[mark - 1] == (min(over)[1] if over else root * (root != mark))


def test_attachment_parses_with_the_marks_and_scores_without(model):
    words = ["the", "Old", "Zebra", ",", "sees", "dogs", "!"]
    (tree,) = model.parse([words])
    assert over_words(tree)[0] != model.parse(["the Old Zebra sees dogs"])[0].heads
    tags = ["X" if word.isalpha() else "PUNCT" for word in words]
    gold = Sentence(words, words, tags=tags, heads=tree.heads)
    report = attachment(model, [gold], drop_punctuation=True)
    assert (report["directed"], report["words"]) == (1, 5)


def test_a_heads_dependents_sum_to_one(model):
    for head, side in ((None, "left"), ("dog", "left"), ("Cat", "right")):
        assert float(model.dependents(head, side).sum()) == pytest.approx(1)
    with pytest.raises(UserError, match="heads nothing"):
        model.dependents(",", "left")


def test_a_small_corpus_is_warned_of_and_an_unusable_one_refused(caplog):
    fit(["dogs bark"], "dmv", iterations=0, classes=[2], **WORDS_ALONE)
    assert "needs about 20,000" in caplog.text
    with pytest.raises(UserError, match=r"model\.em_length=2"):
        fit(["! ?", "a b c"], "dmv", em_length=2, **WORDS_ALONE)
    with pytest.raises(UserError, match="all punctuation; give text that has words"):
        fit(["! ?", "..."], "dmv", **WORDS_ALONE)


def toy_sentence(rng, mirrored):
    """A subject, a verb and an object. Each part of speech has its own stems
    and endings, and each noun has an article and up to two adjectives."""

    def word(initials, ending):
        return rng.choice(initials) + "".join(rng.choices("aeiou", k=2)) + "nt" + ending

    words, heads, sizes = [], [], [rng.choice([2, 2, 3, 4]) for _ in range(2)]
    for size in sizes:
        adjectives = [word("bcdf", "ish") for _ in range(size - 2)]
        words += [rng.choice(["the", "a"]), *adjectives, word("ghklmn", "or")]
        heads += [len(words)] * (size - 1) + [sizes[0] + 1]
        if len(words) == sizes[0]:
            words, heads = [*words, word("prs", rng.choice(["ates", "ified"]))], [*heads, 0]
    if mirrored:
        words, heads = words[::-1], [head and len(words) + 1 - head for head in heads[::-1]]
    return Sentence(words, words, heads=heads)


@pytest.fixture(scope="module", params=[False, True], ids=["forwards", "mirrored"])
def toy(request):
    rng = random.Random(0)
    sentences = [toy_sentence(rng, request.param) for _ in range(600)]
    return fit(sentences[100:], "dmv", classes=[8, 6], **WORDS_ALONE).model, sentences[:100]


def test_a_toy_languages_trees_are_found_in_new_sentences(toy):
    model, held_out = toy
    report = attachment(model, held_out)
    assert report["directed"] > 0.85
    assert max(baseline["directed"] for baseline in report["baselines"].values()) < 0.7


def test_an_unseen_word_is_classed_by_its_spelling_or_else_its_neighbours(toy):
    model, held_out = toy
    words = held_out[0].words
    verb = held_out[0].heads.index(0)
    lines = [[*words[:verb], new, *words[verb + 1 :]] for new in (words[verb], "zzz")]
    known, by_neighbours, by_spelling = model.parse([*lines, ["qq", "zzzates", "qq"]])
    verbs = {c["class"] for c in model.word_classes() if c["words"][0].endswith(("ates", "ified"))}
    assert {known.classes[verb], by_neighbours.classes[verb], by_spelling.classes[1]} <= verbs
    assert model.parse([[word.upper() for word in words]])[0].heads == known.heads


@pytest.mark.parametrize("toy", [False], indirect=True)
def test_inspect_lists_the_classes_that_parse_shows(toy, evaluate_cli, tmp_path):
    save(toy[0], tmp_path / "run")
    (tmp_path / "text.txt").write_text("the\n")
    listed = json.loads(evaluate_cli("checkpoint=run", "task=inspect", "format=json").out)
    (own,) = [c for c in listed["classes"] if "the" in c["words"]]
    assert own["roles"]["function"] > 0.9
    assert f"# class {own['class']}, function" in evaluate_cli("checkpoint=run", "task=inspect").out
    parsed = evaluate_cli("checkpoint=run", "task=parse", "input=text.txt").out
    assert f"Posterior=1.0000|Class={own['class']}\n" in parsed


def ordered_text(verb_position, has_prepositions, count=400):
    """Clauses of a verb and two or three phrases: an adposition, a noun, and maybe an adjective."""
    rng = random.Random(0)

    def word(initials, ending):
        return rng.choice(initials) + "".join(rng.choices("aeiou", k=2)) + ending

    def phrase():
        words = [rng.choice(["po", "ti"]), word("ghklmn", "ntor"), word("bcdf", "ntish")]
        return words[: rng.randint(2, 3)][:: 1 if has_prepositions else -1]

    for _ in range(count):
        phrases = [phrase() for _ in range(rng.randint(2, 3))]
        phrases.insert(1 if verb_position == "middle" else len(phrases), [word("prs", "ntates")])
        yield [word for own in phrases for word in own]


def word_order(text, **keys):
    metrics = fit(list(text), "dmv", iterations=0, classes=[8, 6], **keys, **WORDS_ALONE).metrics
    return position_of(metrics["head_final"]), position_of(metrics["noun_final"])


@pytest.mark.parametrize(
    ("verbs", "has_prepositions", "nouns"),
    [("last", True, "first"), ("last", False, "last"), ("middle", False, "last")],
)
def test_the_places_of_verbs_and_of_nouns_are_found_apart(
    verbs, has_prepositions, nouns, monkeypatch
):
    monkeypatch.setattr("depngram_torch.models.dmv.word_order.ENOUGH_WORDS", 0)
    assert word_order(ordered_text(verbs, has_prepositions)) == (verbs, nouns)


@pytest.mark.parametrize(
    ("cues", "position"),
    [
        ((0.20, 0.37, 0.43, 0.09, 0.12, -0.15, 1500), "last"),  # informal Korean
        ((3.60, 0.13, -3.06, 0.22, 0.08, -0.19, 5000), "last"),  # Persian
        ((1.07, 0.09, -0.73, 0.10, 0.04, 0.13, 3000), "middle"),  # Russian
        ((2.43, 0.11, -2.25, 0.34, 0.02, -0.48, 10_000), "middle"),  # German
    ],
)
def test_the_cues_of_real_small_texts_give_their_verbs_place(cues, position):
    assert position_of(OrderCues(*cues).verbs()) == position


def test_a_doubtful_word_order_is_reported_unless_it_is_stated(caplog, monkeypatch):
    monkeypatch.setattr("depngram_torch.models.dmv.learner.ENOUGH_WORDS", 0)
    monkeypatch.setattr("depngram_torch.models.dmv.word_order.ENOUGH_WORDS", 0)
    rng = random.Random(0)
    assert word_order(toy_sentence(rng, False) for _ in range(400)) == ("middle", "middle")
    assert "in doubt" not in caplog.text
    text = list(ordered_text("middle", False))
    word_order(text)
    assert "give model.noun_position=first, middle or last" in caplog.text
    caplog.clear()
    assert word_order(text, verb_position="first", noun_position="middle") == ("first", "middle")
    assert "in doubt" not in caplog.text
    with pytest.raises(UserError, match="verb_position"):
        word_order(text, verb_position="SOV")
