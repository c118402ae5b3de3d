"""`python -m tests.python_reference` writes docs/reference/python.md from the docstrings."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name
from textwrap import dedent

from depngram_torch.protocol.abilities import OWNERS

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "python.md"
MODEL = "protocol.model:TrainedModel."
CRF = "chart:DependencyCRF."
OPENING = """\
# Python reference

```pycon
>>> import depngram_torch
>>> model = depngram_torch.train(["dogs bark"], direction="left", iterations=1)
>>> model.parse(["dogs bark"])[0].heads
[2, 0]
```

These are the public names, from their docstrings. A sentence is a string or a list of words.
Mistakes raise `depngram_torch.UserError`, a `ValueError`. Warnings and progress go to the logger
`depngram_torch`. `model.vocabulary.words` lists `<unk>`, `<s>`, `</s>` and then a model's words.
"""
SECTIONS = {
    "Training, saving and loading": [":train", "training.api:fit", ":save", ":load"],
    "Every model": [
        *(MODEL + name for name in ["log_probs", "score", "parse", "best_parses", "sample_parses"]),
        MODEL + "sample",
        "text.sentence:Tree",
    ],
    "Word by word": [
        MODEL + name
        for name in ["surprisals", "predict", "start", "advance", "finish", "next_log_probs"]
    ],
    "KenLM's names": [
        ":Model",
        ":State",
        *(MODEL + name for name in ["order", "full_scores", "perplexity", "BeginSentenceWrite"]),
        *(MODEL + name for name in ["NullContextWrite", "BaseScore", "BaseFullScore"]),
    ],
    "Decoders": ["decoders:pyctcdecode_decoder", "decoders:FlashlightLM"],
    "The chart": [
        *(f"chart:{name}" for name in ["log_partition", "marginals", "best_heads"]),
        "chart:DependencyCRF",
        *(CRF + name for name in ["log_partition", "marginals", "max", "argmax", "mode"]),
        *(CRF + name for name in ["entropy", "cross_entropy", "kl", "kmax", "topk", "sample"]),
        *(CRF + name for name in ["score", "log_prob"]),
    ],
}


def title(path, thing):
    name = path.replace(MODEL, "model.").replace(CRF, "trees.")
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
    if heading.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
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
            name, bracket, arguments = title(path, thing).partition("(")
            parts.append(f"### `{name}`")
            parts += [f"`{name.rpartition('.')[2]}({arguments}`"] if bracket else []
            parts += map(markdown, inspect.cleandoc(thing.__doc__).split("\n\n"))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
