import math
from collections import Counter
from itertools import combinations
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import depngram_torch
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.errors import UserError
from depngram_torch.models.headword.learner import PAPER, read_function_words
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit
from tests.models.headword import reference

TEXT = [s.split() for s in (Path(__file__).parents[2] / "data/tiny.txt").read_text().splitlines()]
TEXT += [s.split() for s in ("old dogs see the dog on a mat stop", "cat sees dogs bark on the mat")]
FUNCTION = {"the", "a", "on"}
NEW = ["the old cat sees a dog on the mat", "a zebra sleeps", "the a", "stop"]
WEIGHTS = {"headword_weight": 0.4, "bigram_weight": 0.3, "parse_weight": 0.5}


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    path = tmp_path_factory.mktemp("words") / "function words.txt"
    path.write_text("\r\n".join(sorted(FUNCTION)), encoding="utf-16")
    return str(path)


def train(listed, **keys):
    keys = {"function_words": listed, "dtype": "float64", "data": {"holdout": 0}, **keys}
    return depngram_torch.train(TEXT, "headword", **keys)


@pytest.fixture(scope="module")
def model(listed):
    return train(listed, **WEIGHTS)


def headwords(words):
    return [word for word in words if word not in FUNCTION]


def strengths(heads, linked):
    """Eq. 4-6, with Collins's weights."""
    together = Counter(pair for words in TEXT for pair in combinations(headwords(words), 2))

    def side(counts, a, b):
        return sum(n * ((left == a) + (right == b)) for (left, right), n in counts.items())

    found = {}
    for (i, a), (j, b) in combinations(enumerate(heads), 2):
        d1, d23 = together[a, b], side(together, a, b)
        e1, e23 = linked[a, b] / max(d1, 1), side(linked, a, b) / max(d23, 1)
        l1, l2 = d1 / (d1 + 1), d23 / (d23 + 1)
        estimate = l1 * e1 + (1 - l1) * (l2 * e23 + (1 - l2) * linked.total() / together.total())
        found[i, j] = round(estimate, 12)
    return found


def link_counts(rounds):
    text = list(map(headwords, TEXT))
    linked = Counter(
        (h[i], h[j]) for h in text for i, j in combinations(range(len(h)), 2) if j - i < 3
    )
    for _ in range(rounds):
        parses = [reference.parse(len(heads), strengths(heads, linked))[0] for heads in text]
        linked = Counter((h[i], h[j]) for h, p in zip(text, parses, strict=True) for i, j in p)
    return linked


def stored_links(model):
    left, right = (ids.tolist() for ids in model.scorer.links.link_words())
    words = model.vocabulary.words
    return Counter((words[a], words[b]) for a, b in zip(left, right, strict=True))


@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_training_parses_and_counts_again_from_a_window_of_three(listed, rounds):
    assert stored_links(train(listed, iterations=rounds)) == link_counts(rounds)
    assert rounds == 0 or link_counts(rounds) != link_counts(0)


@pytest.mark.parametrize("text", NEW)
def test_the_score_is_equation_13_with_the_weighted_parse(model, text):
    def prob(ngrams, word, *history):
        return math.exp(
            ngrams.log_probs([torch.tensor([h]) for h in history], torch.tensor([word]))
        )

    scorer, words = model.scorer, text.split()
    strength = strengths(headwords(words), link_counts(2))
    links, on_arrival = reference.parse(len(headwords(words)), strength)
    share = sum(len(headwords(s)) for s in TEXT) / sum(len(s) + 1 for s in TEXT)
    total, history, heads = 0.5 * sum(math.log(strength[link]) for link in links), [BOS], []
    for word, id_ in [*((w, model.vocabulary.id(w)) for w in words), (None, EOS)]:
        p = prob(scorer.trigram, id_, *history[:2])
        if word and word not in FUNCTION:
            related = [heads[i] for i, j in on_arrival if j == len(heads)] or [-1]
            dependency = max(prob(scorer.dependency_bigram, id_, other) for other in related)
            bigram = prob(scorer.headword_bigram, id_, heads[-1] if heads else BOS)
            p = 0.4 * share * (0.3 * bigram + 0.7 * dependency) + 0.6 * p
            heads.append(id_)
        total += math.log(p)
        history.insert(0, id_)
    assert float(model.log_probs(NEW)[NEW.index(text)]) == pytest.approx(total)


def test_only_the_dependency_bigram_keeps_what_was_seen_once(model):
    scorer = model.scorer
    bigrams = Counter(
        p for s in TEXT for p in zip(["<s>", *headwords(s)], headwords(s), strict=False)
    )
    assert len(scorer.headword_bigram.table.events[1]) == sum(n > 1 for n in bigrams.values())
    assert len(scorer.dependency_bigram.table.events[1]) == len(link_counts(2))


def test_links_join_headwords_by_their_places_in_the_sentence(model):
    long, empty, first = model.link(["dog " * 301, "", NEW[0]])
    assert long.links == empty.links == [] and len(long.words) == 301
    places, strength = [2, 3, 4, 6, 9], strengths(headwords(first.words), link_counts(2))
    links = reference.parse(5, strength)[0]
    expected = {(places[i], places[j]): strength[i, j] for i, j in links}
    assert dict(zip(first.links, first.link_probs, strict=True)) == pytest.approx(expected)
    with pytest.raises(UserError, match="undirected links"):
        model.parse(NEW)


def test_a_saved_model_scores_the_same_and_keeps_its_lexicon(tmp_path):
    model = depngram_torch.train(reference.japanese(), "headword", **WEIGHTS)
    depngram_torch.save(model, tmp_path / "run")
    loaded = depngram_torch.load(tmp_path / "run")
    assert loaded.log_probs(["川 の 箸 を 渡る"]).equal(model.log_probs(["川 の 箸 を 渡る"]))
    assert list(loaded.lexicon.edges(list("はし"))) == list(model.lexicon.edges(list("はし")))


def test_it_reports_entropy_and_never_perplexity(listed):
    metrics = fit(TEXT, "headword", dev=NEW, test=NEW, function_words=listed).metrics
    assert metrics["test_entropy"] > 0
    assert not any(value for key, value in metrics.items() if "perplexity" in key)


def test_without_readings_the_weights_give_dev_its_best_score(listed):
    dev = ["dogs on the mat", "the cat a dog", "old the dog a barks"]
    tuned = train(listed, dev=dev, bigram_weight=0.5)
    assert tuned.weights[1:] == (0.5, PAPER.parse_weight) and tuned.weights[0] > 0
    best = tuned.log_probs(dev).sum()
    for step in range(10):
        tuned.weights = tuned.weights._replace(headword_weight=step / 10)
        assert tuned.log_probs(dev).sum() <= best
    assert train(listed).weights == PAPER


def function_words(model):
    flags = zip(model.vocabulary.words, model.scorer.is_headword.tolist(), strict=True)
    return {word for word, is_headword in flags if not is_headword} - {"<s>", "</s>"}


def test_a_word_takes_the_category_of_most_of_its_tags():
    words = ["can", "can", "can", "will", "will", "will", "it"]
    tagged = [Sentence(words, words, tags=["MD", "MD", "NN", "MD", "NN", "NN", "PRP$"])]
    assert function_words(depngram_torch.train(tagged, "headword")) == {"can", "it"}
    assert function_words(depngram_torch.train(tagged, "headword", function_tags=["N*"])) == {
        "will"
    }
    with pytest.raises(UserError, match="MD NN"):
        depngram_torch.train(tagged, "headword", function_tags=["ADP"])


def test_without_tags_or_a_list_the_commonest_words_stand_in(caplog):
    assert function_words(train(None)) == {"the", "dog", "cat"}
    assert "model.function_words" in caplog.text


@pytest.mark.parametrize("text", [["a", "b", "c"], ["the the", "the a on"], ["a b", "a b", "a b"]])
def test_a_corpus_without_pairs_or_headwords_trains(text, listed):
    model = depngram_torch.train(text, "headword", function_words=listed)
    assert model.log_probs(["b x a c c", "the"]).isfinite().all()


def test_a_list_with_no_word_of_the_text_is_refused(tmp_path):
    (tmp_path / "words").write_text("THE\nA\n")
    with pytest.raises(UserError, match="own case"):
        train(str(tmp_path / "words"))
    lowered = train(str(tmp_path / "words"), data={"lowercase": True})
    assert function_words(lowered) == {"the", "a"}


@pytest.mark.parametrize("saved_as", ["utf-8", "cp932"])
def test_a_list_is_in_utf8_or_the_encoding_of_the_corpus(tmp_path, saved_as):
    (tmp_path / "words").write_bytes("の\nは\n".encode(saved_as))
    keys = {"function_words": str(tmp_path / "words"), "data": {"encoding": "cp932"}}
    model = depngram_torch.train(["犬 の 名前 は 何", "猫 は 寝る"], "headword", **keys)
    assert function_words(model) == {"の", "は"}


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.binary() | st.text().map(str.encode))
def test_any_list_of_function_words_gives_words_or_a_clear_error(listed, content):
    path = Path(listed).with_name("any")
    path.write_bytes(content)
    try:
        assert all(w and " " not in w for w in read_function_words(str(path), Preprocessing()))
    except UserError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    "keys",
    [
        {"headword_weight": 1.5},
        {"parse_weight": -1},
        {"window": 1},
        {"cutoff": 0},
        {"link_smoothing": 0},
    ],
)
def test_settings_out_of_range_are_named(keys):
    with pytest.raises(UserError, match=f"model.{next(iter(keys))}="):
        train(None, **keys)
