import json
import os

import pytest
import torch

from depngram_torch import UserError, load, save, train
from tests.toy import SENTENCES

FILES = ("model.json", "vocabulary.json", "model.safetensors")


@pytest.fixture
def model(toy_model):
    return train([*SENTENCES, "É 犬"], "toy", curve=[3, 2, 1], data={"lowercase": True})


@pytest.fixture
def folder(model, tmp_path):
    save(model, tmp_path / "saved")
    return tmp_path / "saved"


def edit_header(folder, **changes):
    header = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(header | changes))


def test_every_part_comes_back_from_a_moved_folder(model, tmp_path):
    table = torch.arange(6.0).view(2, 3)
    model.numbers = {"a": table, "same": table, "strided": table.T, "none": table[:0]}
    model.numbers |= {"scalar": torch.tensor(3), "learnt": torch.ones(2, requires_grad=True)}
    save(model, tmp_path / "here")
    loaded = load((tmp_path / "here").rename(tmp_path / "là bas"), device="cpu")
    torch.testing.assert_close(loaded.numbers, model.numbers, rtol=0, atol=0)
    assert loaded.vocabulary.words == model.vocabulary.words
    assert (loaded.settings, loaded.preprocessing) == (model.settings, model.preprocessing)
    assert loaded.lists == model.lists


def test_a_loaded_model_saves_over_itself_to_the_same_bytes(folder):
    before = {name: (folder / name).read_bytes() for name in FILES}
    save(load(folder / "model.json"), folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    assert len({(folder / name).stat().st_mode for name in FILES}) == 1


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-8] + b"1" + b[-7:], lambda b: b"[]"],
)
def test_damage_names_the_file(folder, name, damage):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(UserError, match="corrupt"):
        load(folder)


@pytest.mark.parametrize("name", FILES)
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(UserError, match=name):
        load(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "format 4.*upgrade"),
        ({"model": "os"}, "needs a newer"),
        ({"settings": {"added_later": 1}}, "needs a newer"),
        ({"settings": 3}, "corrupt"),
        ({"sha256": None}, "corrupt"),
    ],
)
def test_a_header_from_elsewhere(folder, changes, message):
    edit_header(folder, **changes)
    with pytest.raises(UserError, match=message):
        load(folder)


def test_a_folder_of_runs_points_to_one(folder):
    with pytest.raises(UserError, match=r"such as .*saved"):
        load(folder.parent)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_write_that_fails_part_way_leaves_the_earlier_model(model, folder):
    import resource

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    model.numbers = {"large": torch.zeros(1 << 23)}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 24, limits[1]))
    try:
        with pytest.raises(UserError, match=r"Cannot write .*model\.safetensors.*Make room"):
            save(model, folder)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
