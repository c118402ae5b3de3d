from itertools import count, islice
from threading import Event

import pytest

from depngram_torch.errors import UserError
from depngram_torch.tasks import streaming
from depngram_torch.text.sentence import Sentence


def numbered(line):
    return Sentence(["a"], ["a"], line)


@pytest.fixture(params=[streaming.chunks, streaming.live_chunks])
def chunks(request, monkeypatch):
    monkeypatch.setattr("depngram_torch.corpus.chunks.CHUNK_SENTENCES", 7)
    return request.param


def test_an_endless_input_is_answered(chunks):
    assert all(0 < len(chunk) <= 7 for chunk in islice(chunks(map(numbered, count())), 3))


def test_every_sentence_before_an_error_comes_out_in_order(chunks):
    def broken():
        yield from map(numbered, range(30))
        raise UserError("bad byte")

    lines = []
    with pytest.raises(UserError, match="bad byte"):
        for chunk in chunks(broken()):
            lines += [sentence.line for sentence in chunk]
    assert lines == list(range(30))


def test_a_writer_that_waits_for_its_answer_gets_it():
    answered = Event()

    def conversation():
        yield numbered(1)
        answered.wait(30)
        yield numbered(2)

    stream = streaming.live_chunks(conversation())
    assert next(stream) == [numbered(1)]
    answered.set()
    assert list(stream) == [[numbered(2)]]
