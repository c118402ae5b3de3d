"""`python -m tests.python_reference` writes docs/reference/python.md from the docstrings."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name
from textwrap import dedent

from depngram_torch.protocol.abilities import OWNERS

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "python.md"
MODEL = "scoring.models:SentenceModel."
OPENING = """\
# Python reference

```pycon
>>> import depngram_torch
>>> model = depngram_torch.train(["dogs bark"], direction="left", iterations=1)
>>> model.parse(["dogs bark"])[0].heads
[2, 0]
```

These are the public names, with [KenLM's](../guides/kenlm.md#calls) and the
[charts'](../guides/chart.md). `help()` has more on each. A sentence is a string or a list
of words. Mistakes raise `depngram_torch.UserError`, a `ValueError`, and so does a call that a model
lacks. Warnings go to the logger `depngram_torch`.
"""
SECTIONS = {
    "Training, saving and loading": [":train", "training.api:fit", ":save", ":load"],
    "Scores": [MODEL + name for name in ["log_probs", "score_records", "sample"]],
    "Trees": [
        *(MODEL + name for name in ["parse", "best_parses", "sample_parses", "expressions"]),
        "text.sentence:Tree",
        *(MODEL + name for name in ["dependents", "patterns"]),
    ],
    "Word by word": [
        *(MODEL + name for name in ["surprisals", "surprisal_table", "predict", "start"]),
        *(MODEL + name for name in ["advance", "finish", "next_log_probs"]),
    ],
    "Decoders": ["decoders:pyctcdecode_decoder", "decoders:FlashlightLM"],
}
# Their arguments are those of a command or a library, which a guide names.
IN_GUIDES = {"pyctcdecode_decoder", "FlashlightLM", "surprisal_table", "score_records"}


def title(path, thing):
    name = path.replace(MODEL, "model.")
    if ":" in name:
        name = "depngram_torch." + name.replace(":", ".").lstrip(".")
    if not callable(thing):
        return name
    shown = (
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(
            getattr(thing, "__init__", None) if inspect.isclass(thing) else thing
        ).parameters.values()
        if parameter.name != "self"
    )
    return f"{name}{inspect.Signature(shown)}"


def markdown(paragraph):
    heading, _, body = paragraph.partition("\n")
    if heading in ("Args:", "Attributes:"):
        return re.sub(r"(?m)^([*\w, ]*\w):(?= )", r"- `\1`:", dedent(body))
    return f"Returns: {dedent(body)}" if heading == "Returns:" else paragraph


def page():
    parts = [OPENING.strip()]
    for section, paths in SECTIONS.items():
        parts.append(f"## {section}")
        for path in paths:
            method = path.removeprefix(MODEL)
            if method in OWNERS:
                thing = getattr(OWNERS[method], method)
            else:
                thing = resolve_name(f"depngram_torch.{path}".replace(".:", ":"))
            parts.append(f"### `{title(path, thing)}`")
            text = inspect.cleandoc(thing.__doc__).partition(">>>")[0].strip()
            if thing.__name__ in IN_GUIDES:
                text = text.partition("\n\nArgs:")[0]
            parts += map(markdown, text.split("\n\n"))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
