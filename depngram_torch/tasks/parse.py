"""Each sentence's best trees or random ones, as CoNLL-U, indented text or a page of arcs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TextIO

from depngram_torch.display import html
from depngram_torch.display.conllu import format_conllu
from depngram_torch.display.text import BLANK, TOO_LONG, format_linkage, format_tree
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.trees import Decode, DrawingTrees, Linking, ListingTrees, Parsing
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import CHUNK_SENTENCES, LongLines
from depngram_torch.text.sentence import Linkage, Sentence, Tree

Format = Literal["conllu", "text", "html"]


@dataclass(frozen=True)
class Options:
    format: Format | None = None  # CoNLL-U, or text for a model that has no tree
    decode: Decode | None = None  # the model's own if left out
    top: int | None = None  # list this many of each sentence's likeliest trees
    samples: int | None = None  # draw this many trees for each sentence

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)
        at_least("samples", self.samples, 1)
        if self.top and self.samples:
            raise UserError(
                "top= lists the likeliest trees and samples= draws them; give only one."
            )
        if (self.top or self.samples) and self.decode == "mbr":
            raise UserError("decode=mbr gives one tree; leave it out to use top= or samples=.")


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    with results(request.output) as out:
        too_long = write_parses(request.model, chunks, out, request.source, options, request.seed)
    return 1 if too_long else 0


def write_parses(
    model: TrainedModel[Any],
    chunks: Iterable[list[Sentence]],
    out: TextIO,
    source: str,
    options: Options,
    seed: int = 0,
) -> int:
    """An entry for each tree, or sentence without one. Returns the number that were too long."""
    form, count = options.format, options.top or options.samples or 1
    undirected = isinstance(model, Linking)
    if undirected and form == "conllu":
        raise UserError(f"A {model.kind} model has links but no tree; use format=text or html.")
    if undirected and options.decode == "mbr":
        raise UserError(f"A {model.kind} model has no posteriors for decode=mbr; leave it out.")
    if undirected and (options.top or options.samples):
        require(model, ListingTrees if options.top else DrawingTrees)
    long_lines = LongLines(model, source)
    # Held back until something follows it, so that an early error leaves no half page.
    opening = html.page_start(undirected) if form == "html" else ""
    for number, chunk in enumerate(_pieces(chunks, max(1, CHUNK_SENTENCES // count))):
        long_lines.note(chunk)
        if isinstance(model, Linking):
            entries = _links(model, chunk, form)
        else:  # each chunk draws with a seed of its own
            entries = _entries(model, _trees(model, chunk, options, seed + (number << 32)), form)
        out.write(opening + "".join(entries))
        out.flush()
        opening = ""
    if form == "html":
        out.write(opening + html.PAGE_END)
    return long_lines.close()


def _pieces(chunks: Iterable[list[Sentence]], size: int) -> Iterator[list[Sentence]]:
    """Smaller chunks, so that many trees a sentence take no more memory than one."""
    for chunk in chunks:
        yield from (chunk[start : start + size] for start in range(0, len(chunk), size))


def _trees(
    model: TrainedModel[Any], chunk: list[Sentence], options: Options, seed: int
) -> list[tuple[Tree, Sentence]]:
    model = require(model, Parsing)
    if options.top:
        found = require(model, ListingTrees).best_parses(chunk, options.top)
    elif options.samples:
        found = require(model, DrawingTrees).sample_parses(chunk, options.samples, seed)
    else:
        return list(zip(model.parse(chunk, options.decode), chunk, strict=True))
    unparsed = iter(model.parse([s for s, trees in zip(chunk, found, strict=True) if not trees]))
    parsed = []
    for trees, sentence in zip(found, chunk, strict=True):
        numbered = [replace(tree, number=number) for number, tree in enumerate(trees, 1)]
        parsed += [(tree, sentence) for tree in numbered or [next(unparsed)]]
    return parsed


def _entries(
    model: TrainedModel[Any], parsed: list[tuple[Tree, Sentence]], form: Format | None
) -> list[str]:
    if form == "text":
        return [format_tree(tree) for tree, _ in parsed]
    if form == "html":
        return [html.tree_figure(tree, sentence.line) for tree, sentence in parsed]
    tag_column = model.preprocessing.tag_column
    return [format_conllu(tree, sentence, tag_column) for tree, sentence in parsed]


def _links(model: Linking[Any], chunk: list[Sentence], form: Format | None) -> list[str]:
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
