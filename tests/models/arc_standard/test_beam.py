"""The model's distribution, and the beam against enumeration."""

import copy
import math
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.models.arc_standard import model as model_module
from depngram_torch.models.arc_standard.stacks import EMPTY, END, FIRST_ARC, SHIFT, Stacks
from depngram_torch.models.arc_standard.treebank import rebuild
from tests.models.arc_standard.treebanks import trained

UNBOUNDED = 10**6


def searching(model, **settings):
    model = copy.copy(model)
    model.settings = replace(model.settings, **settings)
    return model


def enumerate_derivations(model, text):
    """Every (ln P, transitions, tags), none pruned or merged; and each stack on the way."""
    parser, pool = model.parser, Stacks(torch.device("cpu"))
    words = [model.vocabulary.id(word) for word in text.split()]
    complete, visited = [], []
    pending = [(EMPTY, 0.0, [], [])]
    while pending:
        stack, score, moves, tags = pending.pop()
        visited.append(stack)
        one = torch.tensor([stack])
        atoms = pool.atoms(one)
        log_probs = parser.transition_log_probs(atoms)[0] + score
        depth = 2 * len(tags) - len(moves)
        if len(tags) < len(words):
            every = torch.arange(len(model.scheme.tags))
            word, same = torch.full_like(every, words[len(tags)]), one.expand(len(every))
            scores = log_probs[SHIFT] + parser.tag_log_probs(atoms)[0]
            scores += parser.word_log_probs(pool.atoms(same), every, word)
            for tag, new in enumerate(pool.shift(same, word, every).tolist()):
                pending.append((new, float(scores[tag]), [*moves, SHIFT], [*tags, tag]))
        elif depth == 1:
            complete.append((float(log_probs[END]), moves, tags))
        for arc in range(FIRST_ARC, len(log_probs)) if depth > 1 else ():
            new = int(pool.reduce(one, torch.tensor([arc])))
            pending.append((new, float(log_probs[arc]), [*moves, arc], tags))
    return complete, pool, torch.tensor(visited)


@pytest.mark.parametrize(
    ("labelled", "text"),
    [(True, "n0"), (True, "v1 oov"), (True, "the n1 v0"), (False, "a n2 v0 n2")],
)
def test_an_unbounded_beam_equals_enumeration(labelled, text):
    model = trained(labelled)
    derivations, _, _ = enumerate_derivations(model, text)
    words, arcs = len(text.split()), 2 * len(model.scheme.labels)
    assert len(derivations) == [1, 1, 2, 5][words - 1] * arcs ** (words - 1) * 2**words
    total = math.log(math.fsum(math.exp(score) for score, _, _ in derivations))
    best, moves, tags = max(derivations)

    tree = searching(model, beam=UNBOUNDED).parse([text])[0]
    assert (tree.sentence_log_prob, tree.log_prob) == pytest.approx((total, best), abs=1e-10)
    heads, labels = rebuild(moves)
    assert (tree.heads, tree.tags) == (heads, [model.scheme.tags[tag] for tag in tags])
    names = ["root" if label < 0 else model.scheme.labels[label] for label in labels]
    assert tree.labels == (names if labelled else None)
    for item_cost in (0.3, None):
        narrow = searching(model, beam=1, item_cost=item_cost).log_probs([text])
        assert -math.inf < narrow < total


@pytest.mark.parametrize("labelled", [True, False])
def test_each_step_sums_to_one(labelled):
    model = trained(labelled)
    _, pool, stacks = enumerate_derivations(model, "the oov v1")
    parser, depths = model.parser, pool.depths(stacks)
    atoms = pool.atoms(stacks)
    moves = parser.transition_log_probs(atoms).exp()
    tags = parser.tag_log_probs(atoms).exp()
    # Only what can really be done counts: mass on anything else would be lost.
    total = moves[:, END] * (depths == 1) + moves[:, FIRST_ARC:].sum(1) * (depths > 1)
    for tag in range(tags.shape[1]):
        for word in set(range(len(model.vocabulary))) - {BOS, EOS}:
            given = torch.full_like(stacks, tag), torch.full_like(stacks, word)
            words = parser.word_log_probs(atoms, *given).exp()
            total += moves[:, SHIFT] * tags[:, tag] * words
    assert_close(total, torch.ones_like(total))


@pytest.mark.parametrize("beam", [1, 3])
def test_a_sentence_scores_the_same_alone_and_in_any_batch(beam, monkeypatch):
    model = searching(trained(), beam=beam)
    texts = ["the n1 v1 n1 a a", "the n1", "v0", "the n1 v1", "x y z", "the n1", "the n2 v0 n0"]
    alone = torch.cat([model.log_probs([text]) for text in texts])
    assert_close(model.log_probs(texts), alone, rtol=0, atol=1e-12)
    assert [t.heads for t in model.parse(texts)] == [model.parse([t])[0].heads for t in texts]
    monkeypatch.setattr(model_module, "BATCH", 7 * beam)
    assert_close(model.log_probs(texts[::-1]), alone.flip(0), rtol=0, atol=1e-12)


def test_samples_are_as_frequent_as_their_scores_say():
    model = searching(trained(False), beam=UNBOUNDED)
    counts = Counter(map(tuple, model.sample(6000, max_length=40)))
    common = [words for words, _ in counts.most_common(12) if len(words) <= 4]
    expected = 6000 * model.log_probs(common).exp()
    errors = torch.tensor([counts[words] for words in common]) - expected
    assert len(common) > 8
    assert (errors.abs() < 4 * expected.sqrt()).all()
    assert max(map(len, model.sample(50, max_length=2))) == 2
