"""A small SentencePiece model for the tests."""

import base64
import io
from functools import cache

import pytest

TEXT = ["the dog barks at the cat's tail.", "the rapist saw a therapist, too", "dogs don't bark"]


@cache
def model_bytes(**options):
    sentencepiece = pytest.importorskip("sentencepiece")
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(TEXT * 5),
        model_writer=model,
        vocab_size=300,
        hard_vocab_limit=False,
        num_threads=1,
        minloglevel=2,
        **options,
    )
    return model.getvalue()


@cache
def stored(**options):
    return base64.b64encode(model_bytes(**options)).decode()
