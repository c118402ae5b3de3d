import errno
import os

import pytest

from depngram_torch.errors import UserError
from depngram_torch.io import atomic
from depngram_torch.training.folder import RunFolder


def test_a_second_writer_is_refused_and_spoils_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "WAIT_FOR_WRITER", 0)
    path = tmp_path / "out.txt"
    with atomic.replacing(path) as draft:
        draft.write_text("first")
        with pytest.raises(UserError, match="Another command is writing"):
            atomic.write_text(path, "second")
    assert path.read_text() == "first"
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


def test_without_locks_a_killed_runs_lock_file_blocks_nothing(tmp_path, no_locks):
    (tmp_path / ".lock").write_text("12345\nanother-machine\n")
    with RunFolder(tmp_path).locked():
        pass
    assert not list(tmp_path.iterdir())


def test_without_locks_the_file_is_the_last_writers_whole(tmp_path, no_locks):
    path = tmp_path / "out.txt"
    with atomic.replacing(path) as draft, draft.open("w") as file:
        file.write("first")
        atomic.write_text(path, "second, and longer")
    assert path.read_text() == "first"


def test_what_a_killed_writer_left_is_removed(tmp_path):
    for name in (".out[1].lock", "out[1].0123abcd.part", "out[1].part"):
        (tmp_path / name).touch()
    atomic.write_text(tmp_path / "out[1]", "new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out[1]", "out[1].part"]
