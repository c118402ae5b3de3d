"""What the ending of an output's name asks for, and which tasks can write it."""

from dataclasses import replace
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.io.files import format_ending

# Each ending, with the value of the task's `format` key that writes it.
TABLE = dict.fromkeys([".tsv", ".csv", ".xlsx", ".tab"], "tsv")
JSON = dict.fromkeys([".json", ".jsonl", ".ndjson"], "json")
HTML = dict.fromkeys([".html", ".htm"], "html")
CONLLU = dict.fromkeys([".conllu", ".conll"], "conllu")
ENDINGS: dict[str, dict[str, str]] = {
    **dict.fromkeys(["perplexity", "attachment", "pairs", "inspect", "rescore"], JSON),
    **dict.fromkeys(["surprisal", "predict"], TABLE),
    "score": TABLE | JSON,
    "expressions": TABLE | JSON | HTML,
    "parse": CONLLU | HTML,
    "export": {".arpa": "arpa"},
}
# No task writes these. Any other ending, such as .txt or .out, names no format.
OTHER_ENDINGS = (
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".doc", ".docx", ".odt", ".rtf", ".pdf"),
    *(".parquet", ".feather", ".arrow", ".h5", ".db", ".sqlite", ".rds", ".rdata", ".sav", ".dta"),
    *(".mat", ".npy", ".npz", ".pkl", ".pickle", ".pt", ".safetensors", ".xml", ".yaml", ".yml"),
    *(".png", ".jpg", ".jpeg", ".svg", ".tex", ".zip", ".tar", ".tgz", ".7z", ".rar", ".lz4"),
    *(".bin", ".binary", ".klm", ".trie", ".fst"),
)
KNOWN_ENDINGS = {*OTHER_ENDINGS, *(ending for own in ENDINGS.values() for ending in own)}


def match_output_format(task: str, options: Any, output: str | None) -> Any:
    """The task's `options`, with the `format` that the name of `output` asks for."""
    wanted = check_ending("output", output, ENDINGS.get(task, {}), f"task={task}")
    if wanted is None or not hasattr(options, "format"):
        return options
    if options.format not in (None, wanted):
        raise UserError(
            f"output={output} is not a name for format={options.format}; "
            "change its ending, or leave format out."
        )
    return replace(options, format=wanted)


def check_ending(key: str, path: str | None, endings: dict[str, str], writer: str) -> str | None:
    """The format that `path` names, if any. Raises if that is not among the writer's `endings`."""
    ending = format_ending(path or "")
    if ending == ".xlsx" and not str(path).lower().endswith(ending):
        raise UserError(f"{key}={path}: a workbook is compressed already; end its name in .xlsx.")
    if ending in KNOWN_ENDINGS and ending not in endings:
        names = ", ".join(endings) + " or " * bool(endings)
        raise UserError(f"{key}={path}: {writer} cannot write {ending}; use {names}.txt.")
    return endings.get(ending)
