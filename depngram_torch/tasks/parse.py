"""Each sentence's best trees or random ones, as CoNLL-U, indented text or a page of arcs."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TextIO

from depngram_torch.corpus.treebank import NO_LABEL, NO_TAG, without_placeholders
from depngram_torch.diagrams import html
from depngram_torch.diagrams.text import BLANK, TOO_LONG, format_linkage, format_tree
from depngram_torch.display.conllu import ConlluWriter
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.trees import (
    Decode,
    DrawingTrees,
    KeepingLinks,
    Linking,
    ListingTrees,
    Parsing,
)
from depngram_torch.settings import at_least
from depngram_torch.tasks.corrections import Corrected, with_corrections
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import CHUNK_SENTENCES, LongLines
from depngram_torch.text.sentence import Linkage, Sentence, Tree

logger = logging.getLogger(__name__)

Format = Literal["conllu", "text", "html"]


@dataclass(frozen=True)
class Options:
    format: Format | None = None  # CoNLL-U, or text for a model that has no tree
    decode: Decode | None = None  # the model's own if left out
    top: int | None = None  # list this many of each sentence's likeliest trees
    samples: int | None = None  # draw this many trees for each sentence
    keep: bool = False  # fill only what is _ in CoNLL-U
    corrections: str | tuple[str, ...] | None = None  # CoNLL-U to keep, for some of the sentences
    keep_placeholders: bool = True  # false: also fill the tag X and the label dep in what is kept
    sort: Literal["confidence", "-confidence"] | None = None  # the least sure first, or the surest
    drop_unparsed: bool = False  # write no entry for a sentence without a tree

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)
        at_least("samples", self.samples, 1)
        if self.top and self.samples:
            raise UserError(
                "top= lists the likeliest trees and samples= draws them; give only one."
            )
        if (self.top or self.samples) and self.decode == "mbr":
            raise UserError("decode=mbr gives one tree; leave it out to use top= or samples=.")
        if (self.top or self.samples) and (self.keeps_some or self.sort):
            raise UserError(
                "keep=, corrections= and sort= are for one tree a sentence; "
                "leave out top= and samples=."
            )
        if not self.keeps_some and not self.keep_placeholders:
            raise UserError("keep_placeholders=false is for keep=true or corrections=; add one.")

    @property
    def keeps_some(self) -> bool:
        return self.keep or bool(self.corrections)

    def keeps(self, sentence: Sentence) -> bool:
        return self.keep or isinstance(sentence, Corrected)


class Entry(NamedTuple):
    text: str
    is_parsed: bool
    confidence: float | None = None


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    with results(request.output) as out:
        too_long = write_parses(request.model, chunks, out, request.source, options, request.seed)
    return 1 if too_long or request.bad_records else 0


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
        raise UserError(f"The {model.kind} model has links but no tree; use format=text or html.")
    if undirected and options.decode == "mbr":
        raise UserError(f"The {model.kind} model has no posteriors for decode=mbr; leave it out.")
    if undirected and (options.top or options.samples):
        require(model, ListingTrees if options.top else DrawingTrees)
    if undirected and options.sort:
        raise _no_confidence(model)
    if options.keeps_some:
        require(model, KeepingLinks)
    if paths := options.corrections:
        paths = (paths,) if isinstance(paths, str) else paths
        chunks = with_corrections(chunks, paths, model.preprocessing)
    long_lines = LongLines(model, source)
    in_order = count == 1 and not (options.sort or options.drop_unparsed or options.corrections)
    writer = ConlluWriter(model.preprocessing, in_order)
    held: list[Entry] = []  # to be sorted
    # Held back until something follows it, so that an early error leaves no half page.
    opening = html.page_start(undirected) if form == "html" else ""
    for number, chunk in enumerate(_pieces(chunks, max(1, CHUNK_SENTENCES // count))):
        if isinstance(model, Linking):
            entries = long_lines.scored(chunk, partial(_links, model, form=form))
        else:  # each chunk draws with a seed of its own
            find = partial(_trees, model, options=options, seed=seed + (number << 32))
            parsed = long_lines.scored(chunk, find)
            if options.keeps_some and number == 0:
                _note_what_is_kept(chunk, options, source)
            entries = [_entry(tree, sentence, options, writer) for tree, sentence in parsed]
            if options.sort and any(tree.heads and not tree.posteriors for tree, _ in parsed):
                raise _no_confidence(model)
        entries = [entry for entry in entries if entry.is_parsed or not options.drop_unparsed]
        if options.sort:
            held += entries
        else:
            out.write(opening + "".join(entry.text for entry in entries))
            out.flush()
            opening = ""
    sign = -1 if options.sort == "-confidence" else 1
    held.sort(key=lambda entry: math.inf if entry.confidence is None else sign * entry.confidence)
    out.write(opening)
    out.writelines(entry.text for entry in held)
    out.write(html.PAGE_END if form == "html" else "")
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
        return _best_trees(model, chunk, options)
    unparsed = iter(model.parse([s for s, trees in zip(chunk, found, strict=True) if not trees]))
    parsed = []
    for trees, sentence in zip(found, chunk, strict=True):
        numbered = [replace(tree, number=number) for number, tree in enumerate(trees, 1)]
        parsed += [(tree, sentence) for tree in numbered or [next(unparsed)]]
    return parsed


def _best_trees(
    model: Parsing[Any], chunk: list[Sentence], options: Options
) -> list[tuple[Tree, Sentence]]:
    chunk = chunk if options.keep_placeholders else list(map(without_placeholders, chunk))
    kept = list(map(options.keeps, chunk))
    trees = {
        keep: iter(
            model.parse([s for s in chunk if options.keeps(s) == keep], options.decode, keep)
        )
        for keep in set(kept)
    }
    return [(next(trees[keep]), sentence) for keep, sentence in zip(kept, chunk, strict=True)]


def _entry(tree: Tree, sentence: Sentence, options: Options, writer: ConlluWriter) -> Entry:
    if options.format == "text":
        return Entry(format_tree(tree), bool(tree.heads), tree.confidence)
    if options.format == "html":
        return Entry(html.tree_figure(tree, sentence.line), bool(tree.heads), tree.confidence)
    only_marks = sentence.kept == []  # which CoNLL-U shows, and gives a tree
    text = writer.entry(tree, sentence, options.keeps(sentence))
    return Entry(text, bool(tree.heads) or only_marks, tree.confidence)


def _note_what_is_kept(chunk: list[Sentence], options: Options, source: str) -> None:
    if options.keep and not options.corrections and not any(s.block for s in chunk):
        logger.warning(
            f"{source} is not CoNLL-U, so keep=true has nothing to keep; give your trees as "
            "corrections=FILE."
        )
    kept = filter(options.keeps, chunk)
    pairs = [pair for s in kept for pair in zip(s.tags or (), s.labels or (), strict=False)]
    # A treebank has a few words that are truly X and dep; a draft of `dmv`'s has little else.
    share = pairs.count((NO_TAG, NO_LABEL)) / max(len(pairs), 1)
    if options.keep and share > 1 / 2:
        logger.warning(
            f"Most of {source} looks like a draft, and keep=true keeps all its heads as certain. "
            "To draft it anew, give only the trees that you have checked, as corrections=FILE."
        )
    if options.keep_placeholders and share > 1 / 10:
        logger.info(
            f"Many of the given words are tagged {NO_TAG} and labelled {NO_LABEL}, and stay so; "
            "with keep_placeholders=false, a model that has tags and labels fills them."
        )


def _no_confidence(model: TrainedModel[Any]) -> UserError:
    return UserError(f"The {model.kind} model has no confidence to sort by; leave sort= out.")


def _links(model: Linking[Any], chunk: list[Sentence], form: Format | None) -> list[Entry]:
    linked = iter(model.link([sentence for sentence in chunk if model.takes(sentence)]))
    entries = []
    for sentence in chunk:
        if model.takes(sentence):
            linkage, problem = next(linked), None
        else:
            linkage = Linkage(sentence.words, [], [])
            problem = TOO_LONG if sentence.words else BLANK
        if form == "html":
            text = html.linkage_figure(linkage, sentence.line, problem)
        else:
            text = format_linkage(linkage, problem)
        entries.append(Entry(text, problem is None))
    return entries
