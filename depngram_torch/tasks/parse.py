"""Each sentence's best trees or random ones, as CoNLL-U, indented text or a page of arcs."""

import json
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Literal, NamedTuple, TextIO

from depngram_torch.corpus.chunks import CHUNK_SENTENCES
from depngram_torch.corpus.chunks import chunks as in_chunks
from depngram_torch.corpus.keeping import (
    ALL_COLUMNS,
    WORD_COLUMNS,
    KeptColumn,
    as_given,
    complete_tree,
    guides_parse,
    kept_columns,
)
from depngram_torch.corpus.treebank import NO_LABEL, NO_TAG, without_placeholders
from depngram_torch.corpus.unchecked import is_unchecked_draft, without_placeholder_heads
from depngram_torch.diagrams import html
from depngram_torch.diagrams.text import BLANK, TOO_LONG, format_linkage, format_tree
from depngram_torch.display.blocks import block_of
from depngram_torch.display.conllu import ConlluWriter
from depngram_torch.errors import UserError
from depngram_torch.io.conllu import SENT_ID
from depngram_torch.io.records import Record, TypedFloat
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
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Linkage, Sentence, Tree

logger = logging.getLogger(__name__)

Format = Literal["conllu", "text", "html"]


@dataclass(frozen=True)
class Options:
    format: Format | None = None  # CoNLL-U, or text for a model that has no tree
    decode: Decode | None = None  # the model's own if left out
    top: int | None = None  # list this many of each sentence's likeliest trees
    samples: int | None = None  # draw this many trees for each sentence
    keep: bool | tuple[KeptColumn, ...] = (
        False  # fill only what is _ in CoNLL-U, or in these columns
    )
    corrections: str | tuple[str, ...] | None = None  # CoNLL-U to keep, for some of the sentences
    keep_placeholders: bool = True  # false: also fill the tag X and the label dep in what is kept
    sort: Literal["confidence", "-confidence"] | None = None  # the least sure first, or the surest
    drop_unparsed: bool = False  # write no entry for a sentence without a tree
    clean: bool = False  # write no scores in CoNLL-U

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
        if self.clean and self.format not in (None, "conllu"):
            raise UserError(f"clean=true is for CoNLL-U; leave it out, or format={self.format}.")

    @property
    def keeps_some(self) -> bool:
        """Whether any tags, heads or labels are kept."""
        return guides_parse(kept_columns(self.keep), "upos") or bool(self.corrections)

    def columns(self, tag_column: str) -> frozenset[str]:
        """Those in which the input's cells stay."""
        if self.keep is False:
            return frozenset(WORD_COLUMNS) - {tag_column}
        return kept_columns(self.keep)


class Job(NamedTuple):
    sentence: Sentence
    keep: frozenset[str]  # the columns in which its cells stay
    is_draft: bool  # whether no person has had a hand in the tree that it gets


class Entry(NamedTuple):
    text: str
    is_parsed: bool
    confidence: float | None = None


def run(options: Options, request: Request) -> int:
    chunks = request.in_chunks(_sentences(request))
    with results(request.output) as out:
        too_long = write_parses(request.model, chunks, out, request.source, options, request.seed)
    return 1 if too_long or request.bad_records else 0


def _sentences(request: Request) -> Iterator[Sentence]:
    model, field = request.model, request.layout.text_field
    if field is None:
        return request.sentences()
    records = request.records([field])
    documents = request.documents(model, records)
    return (
        _with_comments(
            sentence, document.records[0], records.field_name(field), model.preprocessing
        )
        for document in documents
        for sentence in document.sentences
    )


def _with_comments(
    sentence: Sentence, record: Record, field: str, reading: Preprocessing
) -> Sentence:
    """Each of the record's other columns becomes a comment, and `sent_id` the sentence's id."""
    comments = []
    for name, value in record.values.items():
        is_typed = isinstance(value, str | TypedFloat)
        cell = str(value) if is_typed else json.dumps(value, ensure_ascii=False)
        if name != field and value is not None and cell.strip():
            comments.append(" ".join(f"# {name.replace('=', '_')} = {cell}".split()))
    if not comments:
        return sentence
    block = block_of(sentence, reading)
    line_id, text = block.comments
    block.comments = [*([] if any(map(SENT_ID.match, comments)) else [line_id]), *comments, text]
    return replace(sentence, block=block)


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
    columns = options.columns(model.preprocessing.tag_column)
    writer = ConlluWriter(model.preprocessing, count == 1 and not options.sort, options.clean)
    # Held back until something follows it, so that an early error leaves no half page.
    opening = html.page_start(undirected) if form == "html" else ""
    is_conllu = form in (None, "conllu") and not undirected
    chunks = map(without_placeholder_heads, chunks)
    if paths := options.corrections:  # where a tree belongs depends on all the sentences
        paths, inputs = (paths,) if isinstance(paths, str) else paths, list(chain(*chunks))
        corrected = list(with_corrections(inputs, paths, columns, model.preprocessing))
        opening += writer.expect(corrected) if is_conllu else ""
        chunks = in_chunks(corrected)
    long_lines = LongLines(model, source)
    held: list[Entry] = []  # to be sorted
    for number, chunk in enumerate(_pieces(chunks, max(1, CHUNK_SENTENCES // count))):
        if isinstance(model, Linking):
            entries = long_lines.scored(chunk, partial(_links, model, form=form))
        else:  # each chunk draws with a seed of its own
            find = partial(_trees, model, options=options, seed=seed + (number << 32))
            parsed = long_lines.scored(chunk, find)
            if options.keeps_some and number == 0:
                _note_what_is_kept(chunk, options, source)
            opening += writer.expect(chunk) if is_conllu else ""
            entries = [_entry(tree, job, form, writer) for tree, job in parsed]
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


def _job(sentence: Sentence, options: Options, tag_column: str) -> Job:
    block = sentence.block
    keep = ALL_COLUMNS if isinstance(sentence, Corrected) else options.columns(tag_column)
    # With `keep=true` any given cell makes the sentence the user's; with a list, only a link does.
    telling = keep if keep == ALL_COLUMNS else keep & {"head", "deprel"}
    words = block.words if block else ()
    is_begun = any(getattr(row, column) != "_" for column in telling for row in words)
    is_draft = not is_begun or is_unchecked_draft(block)
    if "head" in keep:
        sentence.check_heads()
    return Job(
        sentence if options.keep_placeholders else without_placeholders(sentence), keep, is_draft
    )


def _trees(
    model: TrainedModel[Any], chunk: list[Sentence], options: Options, seed: int
) -> list[tuple[Tree, Job]]:
    model, tag_column = require(model, Parsing), model.preprocessing.tag_column
    jobs = [_job(sentence, options, tag_column) for sentence in chunk]
    if options.top:
        found = require(model, ListingTrees).best_parses(chunk, options.top)
    elif options.samples:
        found = require(model, DrawingTrees).sample_parses(chunk, options.samples, seed)
    else:
        best = {}
        for keep in {job.keep for job in jobs}:
            alike = [job.sentence for job in jobs if job.keep == keep]
            best[keep] = iter(model.parse(alike, options.decode, keep))
        return [(next(best[job.keep]), job) for job in jobs]
    unparsed = iter(model.parse([s for s, trees in zip(chunk, found, strict=True) if not trees]))
    parsed = []
    for trees, job in zip(found, jobs, strict=True):
        given = as_given(job.sentence, job.keep & set(WORD_COLUMNS), tag_column)
        numbered = [complete_tree(replace(t, number=n), given) for n, t in enumerate(trees, 1)]
        parsed += [(tree, job) for tree in numbered or [next(unparsed)]]
    return parsed


def _entry(tree: Tree, job: Job, form: Format | None, writer: ConlluWriter) -> Entry:
    if form == "text":
        return Entry(format_tree(tree), bool(tree.heads), tree.confidence)
    if form == "html":
        return Entry(html.tree_figure(tree, job.sentence.line), bool(tree.heads), tree.confidence)
    only_marks = job.sentence.kept == []  # which CoNLL-U shows, and gives a tree
    return Entry(writer.entry(tree, *job), bool(tree.heads) or only_marks, tree.confidence)


def _note_what_is_kept(chunk: list[Sentence], options: Options, source: str) -> None:
    if options.keep and not options.corrections and not any(s.block for s in chunk):
        logger.warning(
            f"{source} is not CoNLL-U, so keep=true has nothing to keep; give your trees as "
            "corrections=FILE."
        )
    kept = (sentence for sentence in chunk if options.keep or isinstance(sentence, Corrected))
    pairs = [pair for s in kept for pair in zip(s.tags or (), s.labels or (), strict=False)]
    # A treebank has a few words that are truly X and dep; a draft of `dmv`'s has little else.
    share = pairs.count((NO_TAG, NO_LABEL)) / max(len(pairs), 1)
    drafts = sum(is_unchecked_draft(sentence.block) for sentence in chunk) / len(chunk)
    if "head" in kept_columns(options.keep) and max(share, drafts) > 1 / 2:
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
