"""States among several models, threads and processes."""

import copy
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

import depngram_torch
from depngram_torch.errors import UserError
from tests.models.dependency_tools import DATA, TINY, trained

KINDS = {"kneser_ney": {}, "hybrid": {}, "hybrid_neural": {"size": 8, "learning_rate": 0.2}}


@pytest.fixture(params=KINDS)
def model(request):
    return trained(request.param, **KINDS[request.param])


def after(model, words):
    state = model.start()
    for word in words:
        state = model.advance(state, word)[1]
    return state


def test_another_models_state_is_refused_and_stays_sound(model):
    other = trained(model.kind, **KINDS[model.kind], order=3)
    state, kept = after(other, ["the", "old"]), depngram_torch.State()
    other.BeginSentenceWrite(kept)
    for call in [
        lambda: model.advance(state, "dog"),
        lambda: model.advance(other.start(bos=False), "dog"),
        lambda: model.finish(state),
        lambda: model.next_log_probs([model.start(), state]),
        lambda: model.BaseScore(kept, "the", depngram_torch.State()),
    ]:
        with pytest.raises(UserError, match="another model's"):
            call()
    assert other.finish(state) == other.finish(after(other, ["the", "old"]))


def test_models_that_differ_only_in_their_words_or_counts_are_told_apart():
    first, *others = (
        depngram_torch.train(text, "kneser_ney", data={"holdout": 0})
        for text in (["a b", "c"], ["d e", "f"], ["a b", "c", "a b"])
    )
    for other in others:
        with pytest.raises(UserError, match="another model's"):
            other.finish(first.start())


def test_a_long_state_can_be_pickled_for_any_copy_of_its_model(model, tmp_path):
    state = after(model, ["the", "old", "dog", "sleeps"] * 100)
    depngram_torch.save(model, tmp_path)
    expected = model.advance(state, "on")
    assert model.advance(copy.copy(state), "on") == expected
    for twin in (copy.deepcopy(model), depngram_torch.load(tmp_path, "cpu")):
        assert twin.advance(state, "on") == expected
    log_prob, following = twin.advance(pickle.loads(pickle.dumps(state)), "on")
    assert (log_prob, following) == (pytest.approx(expected[0]), expected[1])


def test_threads_share_a_state(model):
    prefixes = [line.split()[:end] for line in TINY[:8] for end in (1, 2, 3)]
    expected = [model.finish(after(model, prefix)) for prefix in prefixes for _ in range(4)]
    states = [state for prefix in prefixes for state in [after(model, prefix)] * 4]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(model.finish, states)) == expected
    finally:
        sys.setswitchinterval(interval)


def test_a_thread_that_falls_behind_spoils_no_state(monkeypatch):
    """It stops at the network's step until another has finished, and then again at the gate."""
    model = trained("hybrid_neural", **KINDS["hybrid_neural"])
    expected, state = model.finish(after(model, ["the"])), after(model, ["the"])
    pauses = {name: (Event(), Event()) for name in ("step", "decide")}

    def pause_once(name):
        call, (arrived, go_on) = getattr(model.network, name), pauses[name]

        def paused(*arguments):
            if pauses["step"][1].is_set() == (name == "decide") and not arrived.is_set():
                arrived.set()
                go_on.wait(60)
            return call(*arguments)

        monkeypatch.setattr(model.network, name, paused)

    list(map(pause_once, pauses))
    with ThreadPoolExecutor(1) as pool:
        behind, found = pool.submit(model.finish, state), []
        for arrived, go_on in pauses.values():
            assert arrived.wait(60)
            found.append(model.finish(state))
            go_on.set()
    assert [*found, behind.result()] == [expected] * 3


FORKED = """
import multiprocessing, sys, torch, depngram_torch
from depngram_torch.scoring.word_by_word import WordByWord

def scores(number):
    model = models[number]
    torch.ones(1 << 20).exp()  # as large as a real vocabulary's calls
    found = model.log_probs(["the dog"] * 20).tolist()
    if isinstance(model, WordByWord):
        state = model.advance(model.start(), "the")[1]
        found += [model.finish(state), float(model.next_log_probs([state] * 20)[0, -1])]
    return found

torch.set_num_threads(2)
models = [depngram_torch.load(path, "cpu") for path in sys.argv[1:]]
expected = [scores(number) for number in range(len(models))]
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map_async(scores, range(len(models)), 1).get(timeout=60)
torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_every_model_works_in_a_pool_forked_after_parallel_work():
    """Each kind's latest stored sample."""
    stored = {folder.name: folder for folder in sorted(DATA.glob("saved/format*/*"))}
    paths = [*stored.values(), DATA / "pruned.arpa"]
    subprocess.run([sys.executable, "-c", FORKED, *paths], check=True, cwd=DATA.parents[1])


@pytest.mark.parametrize("kind", ["hybrid", "hybrid_neural"])
def test_a_line_past_what_the_chart_can_number_loses_no_other(kind):
    model = copy.copy(trained(kind, **KINDS[kind]))
    model.length_limit = 600_000
    lines = model.read(["dogs bark", ["dog"] * 500_001, "the cat"])
    assert model.log_probs(lines).isnan().tolist() == [False, True, False]
    assert [math.isnan(tree.log_prob) for tree in model.parse(lines)] == [False, True, False]
