import json
import os
import shutil
import threading
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from depngram_torch import UserError, load, save, train
from depngram_torch.io import tensor_files
from depngram_torch.runtime import slices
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


def test_the_safetensors_library_reads_every_type_that_is_written(model, tmp_path, monkeypatch):
    monkeypatch.setattr(slices, "PIECE", 4)
    model.numbers = {str(t): torch.arange(15).view(3, 5).to(t) for t in tensor_files.TYPE_NAMES}
    save(model, tmp_path)
    found = load_file(tmp_path / "model.safetensors")
    torch.testing.assert_close(found, model.numbers, rtol=0, atol=0)


def test_a_loaded_model_outlives_a_copy_over_its_file(model, tmp_path):
    for name, value in (("served", 1.0), ("new", 2.0)):
        model.numbers = {"large": torch.full((1 << 16,), value)}
        save(model, tmp_path / name)
    loaded = load(tmp_path / "served", "cpu")
    shutil.copytree(tmp_path / "new", tmp_path / "served", dirs_exist_ok=True)
    assert loaded.numbers["large"].eq(1).all()


def test_a_reader_waits_for_a_save_that_has_moved_only_some_files(model, folder, monkeypatch):
    found, replace = [], Path.replace
    reader = threading.Thread(target=lambda: found.append(load(folder, "cpu").numbers["new"]))

    def slowly(draft, path):
        replace(draft, path)
        if path.name == "model.safetensors":
            reader.start()
            reader.join(0.1)

    monkeypatch.setattr(Path, "replace", slowly)
    model.numbers = {"new": torch.tensor(7)}
    save(model, folder)
    reader.join()
    assert found == [7]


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
        ({"format_version": 99}, "format 99.*upgrade"),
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
