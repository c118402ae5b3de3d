"""A frozen pretrained encoder, which gives each word a vector in its sentence."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from depngram_torch.corpus.batches import bucket
from depngram_torch.errors import UserError
from depngram_torch.runtime.indexing import total_by
from depngram_torch.runtime.threads import side_by_side

DEPTH = 0.75  # the share of the layers that is run: syntax is clearest in the middle ones
MIXED_LAYERS = 4  # the last of those, whose states are averaged
MOST_PIECES = 256  # at once; a longer sentence is read in parts
BATCH_PIECES = 1024
SAMPLE = ("A", "sample", "of", "5", "words")


class Encoder:
    """`name` is a Hugging Face name or a folder. A saved parser holds the name, not the weights."""

    def __init__(self, name: str, device: torch.device) -> None:
        self.name, self.device = name, device
        self.tokenizer, model = _load(name)
        self.model = model.to(device).eval()

    @torch.no_grad()
    def encode(self, sentences: Sequence[Sequence[str]]) -> Tensor:
        """[words, size] on the CPU, for the sentences end to end: the mean of a word's pieces."""
        parts = self.tokenizer(
            list(map(list, sentences)),
            is_split_into_words=True,
            truncation=True,
            max_length=min(MOST_PIECES, self.tokenizer.model_max_length),
            return_overflowing_tokens=True,
        )
        starts = torch.tensor([0, *map(len, sentences)]).cumsum(0).tolist()
        words = starts[-1]  # also the spare row, of the pieces that belong to no word
        owners = [
            torch.tensor([words if n is None else starts[row] + n for n in parts.word_ids(part)])
            for part, row in enumerate(parts["overflow_to_sample_mapping"])
        ]
        lengths = torch.tensor(list(map(len, owners)))
        batches = bucket(lengths, torch.arange(len(lengths)), lambda n: max(1, BATCH_PIECES // n))
        groups = [batch.rows.tolist() for batch in batches]
        sums = torch.zeros(words + 1, self.model.config.hidden_size)
        read = partial(self._read, parts["input_ids"])
        for rows, states in zip(groups, side_by_side(read, groups, self.device), strict=True):
            sums.index_add_(0, torch.cat([owners[row] for row in rows]), states)
        pieces = torch.cat(owners)
        counts = total_by(pieces, torch.ones(len(pieces)), words + 1)
        return sums.div_(counts.clamp(min=1)[:, None])[:words]

    def fingerprint(self) -> Tensor:
        """A vector that tells this encoder from another of the same name."""
        return self.encode([SAMPLE]).mean(0)

    def check_fingerprint(self, stored: Tensor) -> None:
        own = self.fingerprint()
        if own.shape != stored.shape or not torch.allclose(own, stored.to(own), atol=0.01):
            raise UserError(
                f"model.encoder={self.name} has changed since this parser was trained; "
                "put the earlier one back, or train again."
            )

    def _read(self, pieces: list[list[int]], rows: list[int]) -> Tensor:
        """[pieces, size], without the padding."""
        ids = [torch.tensor(pieces[row]) for row in rows]
        padded = torch.nn.utils.rnn.pad_sequence(ids, True, -1).to(self.device)
        mask = padded >= 0
        inputs = padded.where(mask, self.tokenizer.pad_token_id or 0)
        layers = self.model(inputs, attention_mask=mask, output_hidden_states=True).hidden_states
        return torch.stack(layers[-MIXED_LAYERS:]).mean(0)[mask].float().cpu()


def _load(name: str) -> tuple[Any, Any]:
    try:
        import transformers
    except ImportError:
        raise UserError("model.encoder needs a package: pip install -e '.[encoder]'") from None
    transformers.logging.set_verbosity_error()  # it would list the layers that are left out
    transformers.logging.disable_progress_bar()
    options: dict[str, Any] = {"trust_remote_code": False}
    try:
        config = transformers.AutoConfig.from_pretrained(name, **options)
        config.num_hidden_layers = math.ceil(DEPTH * config.num_hidden_layers)
        tokenizer = transformers.AutoTokenizer.from_pretrained(
            name, add_prefix_space=True, **options
        )
        model = transformers.AutoModel.from_pretrained(
            name, config=config, dtype=torch.float32, **options
        )
    except (OSError, ValueError) as error:
        raise UserError(
            f"model.encoder={name} could not be loaded ({str(error).splitlines()[0].rstrip('.')}); "
            "give a folder, or a Hugging Face name such as FacebookAI/xlm-roberta-base."
        ) from None
    if config.is_encoder_decoder:
        raise UserError(f"model.encoder={name} has a decoder too; give one like BERT or XLM-R.")
    return tokenizer, model
