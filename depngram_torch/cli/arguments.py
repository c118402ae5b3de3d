"""The command line, respelt so that Hydra reads each value as the user meant it.

Hydra's grammar wants inner quotes around accents, brackets, commas and `=`, and would take a
file or a word such as `1.50` or `true` for a number or a truth value.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from glob import glob
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from depngram_torch.errors import UserError
from depngram_torch.settings import spell

DATA_KEYS = ("data.train", "data.dev", "data.test", "data.trees", "data.vocabulary")
FOLDER_KEYS = ("resume", "overwrite")  # about this start, not about the run
PATH_KEYS = {
    *DATA_KEYS,
    *("resume", "hydra.run.dir", "hydra.sweep.dir", "model.members", "data.pieces"),
    *("model.function_words", "model.teacher", "model.encoder", "corrections"),
    *("checkpoint", "input", "output", "tune", "references", "lists"),
}
WORD_KEYS = {"head", "phrase"}
NAME_KEYS = {"word", "field", "data.field", "good", "bad", "by"}  # words too, unless they are null
SWEEP_FLAGS = {"-m", "--multirun"}
SWEEP_CALL = re.compile(r"(choice|sort|shuffle|tag|glob)\((.*)\)")
LONG_FLAGS = (  # Hydra's, which may be cut short
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--info"),
    *("--run", "--multirun", "--shell-completion", "--experimental-rerun"),
    *("--config-path", "--config-name", "--config-dir"),
)


@dataclass
class Arguments:
    flags: list[str]  # Hydra's own, such as --help
    overrides: dict[str, str]  # by key, as Hydra is to read them

    @classmethod
    def read(cls, words: Sequence[str]) -> "Arguments":
        arguments = cls([], {})
        sweep = not {*SWEEP_FLAGS, "hydra.mode=MULTIRUN"}.isdisjoint(words)
        for before, word in zip(["", *words], words, strict=False):
            left, equals, value = word.partition("=")
            if word.startswith("--") and "." in left:
                raise UserError(f"{left} is not a flag; write {left[2:]}={value or 'VALUE'}.")
            if word.startswith("--") and not any(flag.startswith(left) for flag in LONG_FLAGS):
                raise UserError(f"{left} is not a flag; write key=value. --help lists the keys.")
            if equals and not word.startswith("-"):
                left = "experiment" if left == "+experiment" else left  # Hydra users' habit
                key = key_of(left)
                arguments.overrides[key] = f"{left}={_respell(key, value, sweep)}"
            elif word.startswith("~") and not word.startswith("~/"):
                arguments.overrides[key_of(word)] = word
            elif word.startswith("-") or (before.startswith("-") and before not in SWEEP_FLAGS):
                arguments.flags.append(word)
            else:
                raise UserError(
                    f"'{word}' is not key=value; put a value with spaces in quotes. "
                    "--help has examples."
                )
        return arguments

    @property
    def sweep(self) -> bool:
        asked = self.overrides.get("hydra.mode") == "hydra.mode=MULTIRUN"
        return asked or not SWEEP_FLAGS.isdisjoint(self.flags)

    def path(self, key: str) -> Path | None:
        """The path given for `key`; None if there is none, or a list."""
        if key not in self.overrides:
            return None
        value = OverridesParser.create().parse_override(self.overrides[key]).value()
        return Path(value) if isinstance(value, str) else None

    def set(self, key: str, text: str) -> None:
        self.overrides[key] = f"{key}={quoted(text)}"


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def swept_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that have several values. Of two overrides of one key, the later counts."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    sweeps = {override.key_or_group: override.is_sweep_override() for override in parsed}
    return [key for key, swept in sweeps.items() if swept]


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _respell(key: str, value: str, sweep: bool) -> str:
    if re.fullmatch(r"""(['"]).*\1""", value) and _parses(value):
        return value
    exists = os.path.exists(value)  # noqa: PTH110  # Path's raises on a name that is too long
    if not exists and (call := SWEEP_CALL.fullmatch(value)):
        if call[1] == "glob" and key in PATH_KEYS:
            return ",".join(map(quoted, _matching_files(key, call[2])))
        if _parses(value):
            return _quote_choices(value) if key in PATH_KEYS | WORD_KEYS | NAME_KEYS else value
    if key in WORD_KEYS or (key in NAME_KEYS and value != "null" and value[:1] != "["):
        pieces = value.split(",") if sweep and value != "," else [value]
        return ",".join(quoted(piece.replace("${", r"\${")) for piece in pieces)
    if (key not in PATH_KEYS or value == "null") and _parses(value):
        return value
    # An experiment may be a sweep without -m.
    if (sweep or (key in DATA_KEYS and not exists)) and len(pieces := _split(value)) > 1:
        return ",".join(_respell(key, piece, False) for piece in pieces)
    if value.startswith("[") and value.endswith("]") and not exists:
        items = (item.strip() for item in _split(value[1:-1]))
        return f"[{','.join(_respell(key, item, False) for item in items if item)}]"
    unescaped = re.sub(r"\\([,=:()\[\]{} ])", r"\1", value)  # Hydra's own way, as in a\,b.txt
    if not exists and os.path.exists(unescaped):  # noqa: PTH110
        value = unescaped
    return quoted(os.path.expanduser(value))  # noqa: PTH111  # Path would tidy the spelling


def _quote_choices(call: str) -> str:
    """The values of a sweep such as `choice('é',a)`, whose quotes Hydra itself would drop."""
    override = OverridesParser.create().parse_override(f"key={call}")
    if not override.is_discrete_sweep():
        return call
    return ",".join(
        quoted(x) if isinstance(x, str) else spell(x) for x in override.sweep_iterator()
    )


def _matching_files(key: str, patterns: str) -> list[str]:
    """The files of a sweep over `glob(patterns)`. Hydra's own `glob` knows only config groups."""
    unquoted = (piece.strip().strip("'\"") for piece in _split(patterns))
    paths = {path for pattern in unquoted for path in glob(os.path.expanduser(pattern))}  # noqa: PTH111, PTH207
    if not paths:
        raise UserError(f"{key}=glob({patterns}) matches no file; check the pattern.")
    return sorted(paths)


def _split(value: str) -> list[str]:
    """Split at the commas outside brackets, unless a backslash escapes them."""
    pieces, depth = [""], 0
    for letter in value:
        depth += (letter in "[{(") - (letter in "]})")
        if letter == "," and depth <= 0 and not pieces[-1].endswith("\\"):
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True
