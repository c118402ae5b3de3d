"""`model.encoder`, with a tiny encoder of random weights: nothing is downloaded."""

import sys
from pathlib import Path

import pytest
import torch

from depngram_torch import load
from depngram_torch.errors import UserError
from depngram_torch.models.parser.pretrained import MOST_PIECES, Encoder
from depngram_torch.training.api import fit

CORRECTED = Path(__file__).parents[2] / "docs" / "examples" / "corrected.conllu"
SMALL = {"classes": [4], "size": 8, "iterations": 2, "treebank": CORRECTED}
CPU = torch.device("cpu")


def write_encoder(folder, seed=0):
    """A BERT of four layers, whose pieces are letters."""
    transformers = pytest.importorskip("transformers")
    letters = "abcdefghijklmnopqrstuvwxyz."
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{c}" for c in letters)]
    folder.mkdir(exist_ok=True)
    (folder / "vocab.txt").write_text("\n".join(pieces))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=len(pieces), num_hidden_layers=4, **sizes)
    torch.manual_seed(seed)
    model = transformers.BertModel(config).eval()
    model.save_pretrained(folder)
    return model, pieces


def test_a_words_vector_is_the_mean_of_its_pieces_in_the_middle_layers(tmp_path):
    whole, pieces = write_encoder(tmp_path)
    ids = torch.tensor([list(map(pieces.index, ["[CLS]", "a", "c", "##a", "##t", "[SEP]"]))])
    states = torch.stack(whole(ids, output_hidden_states=True).hidden_states[:4]).mean(0)[0]
    long = ["ab"] * MOST_PIECES
    found = Encoder(str(tmp_path), CPU).encode([["horses", "run"], ["a", "\u200b", "cat"], long])
    torch.testing.assert_close(
        found[2:5], torch.stack([states[1], 0 * states[1], states[2:5].mean(0)])
    )
    assert len(found) == 5 + len(long) and found[5:].any(1).all()


@pytest.mark.parametrize("folds", [0, 2])
def test_a_useless_encoder_gets_a_small_share_and_the_model_is_stored_whole(tmp_path, folds):
    write_encoder(tmp_path / "encoder")
    run = fit(
        None, "parser", encoder=tmp_path / "encoder", folder=tmp_path / "run", folds=folds, **SMALL
    )
    assert run.metrics["encoder_share"] <= 0.45
    text = ["The mayor found zebras ."]
    assert load(tmp_path / "run").parse(text) == run.model.parse(text)


def test_an_encoder_that_has_changed_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("depngram_torch.models.parser.network_training.PROBE_SHARES", [0.5] * 8)
    write_encoder(tmp_path / "encoder")
    run = fit(None, "parser", encoder=tmp_path / "encoder", folder=tmp_path / "run", **SMALL)
    assert load(tmp_path / "run").parse(["a cat"]) == run.model.parse(["a cat"])
    write_encoder(tmp_path / "encoder", seed=1)
    with pytest.raises(UserError, match="has changed since"):
        load(tmp_path / "run").parse(["a cat"])


def test_a_folder_without_a_model_gets_one_line(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(UserError, match=r"^model.encoder=.* could not be loaded .*base\.$"):
        fit(None, "parser", encoder=tmp_path, **SMALL)


def test_a_missing_extra_gets_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(UserError, match=r"needs a package: .*encoder"):
        fit(None, "parser", encoder="any", **SMALL)
