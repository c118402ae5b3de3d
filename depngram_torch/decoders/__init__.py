"""A model inside the CTC beam searches of pyctcdecode and of flashlight-text (torchaudio's).

Each package is an optional extra, and is needed only by the name that uses it.
"""

from depngram_torch.decoders.flashlight import FlashlightLM
from depngram_torch.decoders.pyctcdecode import pyctcdecode_decoder

__all__ = ["FlashlightLM", "pyctcdecode_decoder"]
