"""The keys of a mixture, and the preprocessing that its members decide."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.settings import spell
from depngram_torch.text.preprocessing import Preprocessing

# These say how a file is laid out, so members may differ in them.
FREE_KEYS = ("split_sentences", "tag_column")


@dataclass(frozen=True)
class MixtureSettings(ModelSettings):
    default_text = "none"

    members: tuple[str, ...] = ()  # run folders or ARPA files
    weights: tuple[float, ...] | None = None  # one for each member; None tunes them on dev

    def __post_init__(self) -> None:
        if self.weights is None:
            return
        weights = f"model.weights={spell(self.weights)}"
        if len(self.weights) != len(self.members):
            raise UserError(
                f"{weights} does not match the {len(self.members)} of model.members; "
                "give one weight for each."
            )
        if min(self.weights, default=0) < 0 or not 0 < sum(self.weights) < math.inf:
            raise UserError(f"{weights} is not allowed; give shares of 0 or more, as in [0.7,0.3].")

    def tuned_members(self) -> tuple[str, ...]:
        return self.members if self.weights is None and len(self.members) > 1 else ()

    def fixed_preprocessing(self, asked: Preprocessing) -> Preprocessing:
        """The members' preprocessing, which must agree; or `asked`, if all are ARPA files."""
        if not self.members:
            raise UserError(
                "model.members is not set; name the run folders or ARPA files to mix, "
                "as in 'model.members=[runs/own,general.arpa]'."
            )
        found = {path: store.read_preprocessing(path) for path in self.members}
        runs = {path: own for path, own in found.items() if own is not None}
        if not runs:
            return asked
        first, shared = next(iter(runs.items()))
        for path, own in runs.items():
            if differences := _differences(shared, own):
                ours, theirs = (
                    " ".join(_key(key, values[side]) for key, values in differences.items())
                    for side in (0, 1)
                )
                raise UserError(
                    f"{first} reads text with {ours}, and {path} with {theirs}; "
                    "train one of them again with the other's keys."
                )
        for key, (ours, theirs) in _differences(asked, shared).items():
            if ours != getattr(Preprocessing(), key):
                raise UserError(
                    f"{_key(key, ours)} differs from the {_key(key, theirs)} of {first}; "
                    "a mixture reads text as its members do, so leave that key out."
                )
        latest = max(runs.values(), key=lambda own: own.revision)
        is_prose = asked.split_sentences or all(own.split_sentences for own in runs.values())
        return replace(type(latest)(**asdict(shared)), split_sentences=is_prose)


def _differences(first: Preprocessing, second: Preprocessing) -> dict[str, tuple[Any, Any]]:
    """The keys under which the two would make other tokens of one sentence."""
    ours, theirs = asdict(first), asdict(second)
    keys = [key for key in ours if ours[key] != theirs[key] and key not in FREE_KEYS]
    if not (second.lowercase or second.tokenizer == "moses"):
        keys = [key for key in keys if key != "language"]
    return {key: (ours[key], theirs[key]) for key in keys}


def _key(key: str, value: Any) -> str:
    spelt = spell(value)  # a SentencePiece model is too long to print
    return f"data.{key}={spelt if len(spelt) < 40 else f'...{spelt[-12:]}'}"
