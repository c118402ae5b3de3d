"""Telling one model's states from another's."""

import hashlib
from typing import Any

from depngram_torch.io.atomic import encoded
from depngram_torch.protocol.model import TrainedModel

WHOLE_UP_TO, SAMPLES = 4096, 64  # values of a tensor; a large one may be mapped from a file


def fingerprint(model: TrainedModel[Any]) -> int:
    """A number that a model shares only with its copies: pickled, saved, or on another device."""
    digest = hashlib.blake2b(digest_size=7)
    digest.update(encoded("\n".join([model.kind, repr(model.settings), *model.vocabulary.words])))
    for name, tensor in sorted(model.tensors().items()):
        values = tensor.detach().flatten()
        step = len(values) // SAMPLES if len(values) > WHOLE_UP_TO else 1
        digest.update(f"{name} {len(values)}".encode() + values[::step].cpu().numpy().tobytes())
    return int.from_bytes(digest.digest(), "big")
