"""The best tree of each sentence, as CoNLL-U, indented text or a page of arc diagrams."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TextIO

from depngram_torch.display import html
from depngram_torch.display.conllu import format_conllu
from depngram_torch.display.text import BLANK, TOO_LONG, format_linkage, format_tree
from depngram_torch.errors import UserError
from depngram_torch.models.base import Decode, LanguageModel
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.text.sentence import Linkage, Sentence

Format = Literal["conllu", "text", "html"]


@dataclass(frozen=True)
class Options:
    format: Format | None = None  # CoNLL-U, or text for a model that has no tree
    decode: Decode = "viterbi"


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    with results(request.output) as out:
        too_long = write_parses(
            request.model, chunks, out, request.source, options.format, options.decode
        )
    return 1 if too_long else 0


def write_parses(
    model: LanguageModel[Any],
    chunks: Iterable[list[Sentence]],
    out: TextIO,
    source: str,
    form: Format | None = None,
    decode: Decode = "viterbi",
) -> int:
    """One entry for each sentence, parsed or not. Returns the number that were too long."""
    undirected = type(model).link is not LanguageModel.link
    if undirected and form == "conllu":
        raise UserError(f"A {model.kind} model has links but no tree; use format=text or html.")
    if undirected and decode == "mbr":
        raise UserError(f"A {model.kind} model has no posteriors for decode=mbr; leave it out.")
    long_lines = LongLines(model, source)
    # Held back until something follows it, so that an early error leaves no half page.
    opening = html.page_start(undirected) if form == "html" else ""
    for chunk in chunks:
        long_lines.note(chunk)
        entries = _links(model, chunk, form) if undirected else _trees(model, chunk, form, decode)
        out.write(opening + "".join(entries))
        out.flush()
        opening = ""
    if form == "html":
        out.write(opening + html.PAGE_END)
    return long_lines.close()


def _trees(
    model: LanguageModel[Any], chunk: list[Sentence], form: Format | None, decode: Decode
) -> list[str]:
    parsed = zip(model.parse(chunk, decode), chunk, strict=True)
    if form == "text":
        return [format_tree(tree) for tree, _ in parsed]
    if form == "html":
        return [html.tree_figure(tree, sentence.line) for tree, sentence in parsed]
    tag_column = model.preprocessing.tag_column
    return [format_conllu(tree, sentence, tag_column) for tree, sentence in parsed]


def _links(model: LanguageModel[Any], chunk: list[Sentence], form: Format | None) -> list[str]:
    linked = iter(model.link([sentence for sentence in chunk if model.takes(sentence)]))
    entries = []
    for sentence in chunk:
        if model.takes(sentence):
            linkage, problem = next(linked), None
        else:
            linkage = Linkage(sentence.words, [], [])
            problem = TOO_LONG if sentence.words else BLANK
        if form == "html":
            entries.append(html.linkage_figure(linkage, sentence.line, problem))
        else:
            entries.append(format_linkage(linkage, problem))
    return entries
