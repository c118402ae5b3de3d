import socket

import pytest
import torch
import torch.distributed as dist

from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement
from depngram_torch.runtime.ranks import joined


@pytest.fixture
def fail_in_a_group(monkeypatch):
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_backend", lambda: "gloo")

    def fail(error):
        with joined(Placement(0, 2), torch.device("cpu"), 1):
            raise error

    return fail


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (RuntimeError("[gloo/transport/tcp/pair.cc:5] Connection closed by peer"), "has died"),
        (RuntimeError("[gloo/transport/tcp/buffer.cc:8] Timed out waiting"), "rank_timeout"),
        (dist.DistBackendError("NCCL error: ncclRemoteError"), "has died"),
        (dist.DistBackendError("NCCL error: Duplicate GPU detected"), "NCCL_DEBUG=INFO"),
    ],
)
def test_a_failed_collective_keeps_its_text_and_gets_its_own_cause(fail_in_a_group, error, cause):
    with pytest.raises(UserError, match=cause) as caught:
        fail_in_a_group(error)
    assert str(caught.value).endswith(str(error))


def test_other_errors_pass(fail_in_a_group):
    with pytest.raises(RuntimeError, match="shapes"):
        fail_in_a_group(RuntimeError("The shapes differ"))


def test_a_rank_does_not_wait_for_a_first_machine_that_has_left(monkeypatch):
    with socket.socket() as deaf:  # its port is taken, and nobody listens
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
        monkeypatch.setenv("MASTER_PORT", str(deaf.getsockname()[1]))
        monkeypatch.setenv("TORCHELASTIC_USE_AGENT_STORE", "True")
        monkeypatch.setattr(dist, "init_process_group", pytest.fail)
        group = joined(Placement(1, 2), torch.device("cpu"), 1)
        with pytest.raises(UserError, match="has left"), group:
            pass
