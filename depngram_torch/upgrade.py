"""Brings stored models and runs of earlier formats to today's form. No other code knows of formats.

Each upgrade goes by what a file lacks, and not by its version: a resumed run holds files of two
releases. The tokenizers that old models read with are in `text/old_revisions.py`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from depngram_torch.errors import UserError
from depngram_torch.io.atomic import damaged
from depngram_torch.settings import TypedSettings, as_typed

if TYPE_CHECKING:  # the commands use this module before they import PyTorch
    from torch import Tensor

FORMAT_VERSION = 4

# The value that a file was trained with if it lacks the key. A key that is not listed takes its
# default, so a new key needs an entry only if its default changes what the model does.
OLD_MODEL_VALUES: dict[str, dict[str, Any]] = {
    "depngram_kn": {"longest_link": 0, "min_pair_count": 0.0},
    "hybrid": {"window": None, "min_pair_count": 0.0, "classes": ()},
    "hybrid_neural": {"window": None, "lstm": False, "ngram_dropout": 0.0},
    "parser": {"projective": True},
}
OLD_DATA_VALUES: dict[str, Any] = {"revision": 1}  # those of `Preprocessing`
# The other `data.*` keys, which only runs record.
OLD_RUN_VALUES: dict[str, Any] = {"tune_on_repeats": True}
# By model and stage, for the runs that did not record their numbers of iterations.
OLD_ITERATIONS = {"hybrid": {"hybrid": 10}}
REMOVED_OVERRIDES = ("data.revision",)  # run.json has their values


def check_version(header: Mapping[str, Any], path: Path) -> None:
    """Refuse a `model.json` that is of a later format, or of none."""
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path.parent} is in format {version}, newer than this version reads "
            f"({FORMAT_VERSION}); upgrade depngram-torch."
        )


def description(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A model's kind, settings and preprocessing, as in `model.json`."""
    return {
        **stored,
        "settings": OLD_MODEL_VALUES.get(stored["model"], {}) | stored["settings"],
        "preprocessing": OLD_DATA_VALUES | stored["preprocessing"],
    }


def tensors(stored: "dict[str, Tensor]") -> "dict[str, Tensor]":
    """The tensors of a model, or of one stage of a run."""
    traits = stored.get("lexicon.traits")
    if traits is not None and len(traits) == 2:
        # Format 2's `dmv` has one word order for verbs and nouns, and no compounding.
        stored["lexicon.traits"] = traits.new_tensor([*traits.tolist(), float(traits[0]), 0])
    return stored


def run_settings(stored: TypedSettings) -> TypedSettings:
    """The settings in `run.json`."""
    kind = str(stored.get("model"))
    sections = {
        "model": OLD_MODEL_VALUES.get(kind, {}),
        "data": OLD_DATA_VALUES | OLD_RUN_VALUES,
        "iterations": OLD_ITERATIONS.get(kind, {}),
    }
    lacking = {f"{s}.{key}": as_typed(v) for s, old in sections.items() for key, v in old.items()}
    return {**lacking, **stored}


def overrides(stored: Mapping[str, str]) -> dict[str, str]:
    """The command that began a run, by key."""
    return {key: override for key, override in stored.items() if key not in REMOVED_OVERRIDES}


def metrics(stored: dict[str, Any], settings: TypedSettings) -> dict[str, Any]:
    """A finished run's `metrics.json`."""
    if "held_out_sentences" not in stored:
        # Format 1 does not say, but a split that had no file of its own was held out.
        splits = [split for split in ("dev", "test") if settings.get(f"data.{split}") == "null"]
        stored["held_out_sentences"] = {s: stored.get(f"{s}_sentences", 0) for s in splits}
    return stored
