"""Expressions as one page, on which each opens to its fillers and concordance lines."""

from html import escape
from typing import Any

from depngram_torch.diagrams.html import PAGE_END, arc_levels, arc_markup, page_head, writing

CONTEXT = 15  # words on each side of a concordance line
FARTHEST = 4  # words outside the expression, up to which a word that joins its parts is drawn


def expressions_page(
    entries: list[dict[str, Any]],
    about: str,
    word: str | None,
    sketch: dict[str, list[dict[str, Any]]],
) -> str:
    title = f"Expressions with “{escape(word)}”" if word else "Expressions"
    heading = f"Expressions with “<bdi>{escape(word)}</bdi>”" if word else title
    guide = "Open one for its fillers and examples, whose arrows run from head to dependent."
    header = f"<div><h1>{heading}</h1><p>{escape(about)}. {guide}</p></div>"
    columns = "".join(_sketch_column(name, rows) for name, rows in sketch.items())
    best = max((entry["score"] for entry in entries), default=1)
    listed = "".join(_entry(rank, entry, best) for rank, entry in enumerate(entries, 1))
    return "".join(
        [
            page_head(title, header, STYLE),
            f'<section class="sketch">{columns}</section>\n' if columns else "",
            '<section class="list"><div class="row legend"><span></span><span>expression</span>',
            "<span>commonest fillers</span><span>count</span><span>score</span></div>\n",
            listed or '<p class="row">None was found.</p>',
            f"</section>\n{PAGE_END}",
        ]
    )


def _sketch_column(name: str, rows: list[dict[str, Any]]) -> str:
    cells = "".join(
        f"<tr><td>{_text(row['word'])}<td>{row['count']:,}<td>{row['score']:.1f}" for row in rows
    )
    return f"<div><table><tr><th>{name}<th>count<th>logDice{cells}</table></div>"


def _entry(rank: int, entry: dict[str, Any], best: float) -> str:
    fillers = entry["fillers"]
    preview = " · ".join(map(_text, list(fillers[0])[:4])) if fillers else ""
    lists = {f"gap {n}" if fillers[1:] else "fillers": own for n, own in enumerate(fillers, 1)}
    lists["variants"] = entry["variants"]
    counted = "".join(f"<dt>{name}<dd>{_chips(own)}" for name, own in lists.items() if own)
    return (
        f'<details><summary class="row"><span class="rank">{rank}</span>'
        f"<strong>{_text(entry['expression'])}</strong>"
        f'<span class="preview" {writing([entry["expression"]])}>{preview}</span>'
        f"<span>{entry['count']:,}</span>"
        f'<span class="score" style="--share:{entry["score"] / best:.0%}">{entry["score"]:.1f}'
        f"</span></summary>\n<dl>{counted}</dl>{_concordance(entry['concordance'])}</details>\n"
    )


def _chips(counts: dict[str, int]) -> str:
    return "".join(f"<span>{_text(text)} <b>×{n:,}</b></span>" for text, n in counts.items())


def _text(text: str) -> str:
    return f"<bdi {writing([text])}>{escape(text)}</bdi>"


def _concordance(lines: list[dict[str, Any]]) -> str:
    if not lines:
        return ""
    script = writing([line["words"][number - 1] for line in lines for number in line["marked"]])
    return f'<div class="lines" {script}>\n{"".join(map(_line, lines))}</div>'


def _line(line: dict[str, Any]) -> str:
    """The expression and its arcs, between the words before and after it."""
    words, heads, marked = line["words"], line["heads"], line["marked"]
    drawn = {*marked, *_connectors(heads, marked)}
    first, last = min(drawn), max(drawn)
    links = [(n - first + 1, heads[n - 1] - first + 1) for n in drawn if heads[n - 1] in drawn]
    levels = arc_levels([(min(link), max(link)) for link in sorted(links)])
    cells = []
    for dependent, head in sorted(links):
        span = min(dependent, head), max(dependent, head)
        shade = 1.0 if all(end + first - 1 in marked for end in span) else 0.35
        kind = "forward" if head < dependent else "backward"
        cells.append(arc_markup(kind, span, levels[span], shade, ""))
    for place, number in enumerate(range(first, last + 1), 1):
        word = f"<bdi>{escape(words[number - 1])}</bdi>"
        shown = f"<mark>{word}</mark>" if number in marked else word
        cells.append(f'<div class="word" style="grid-column:{2 * place - 1}/span 2">{shown}</div>')
    start = max(first - 1 - CONTEXT, 0)
    before = ["…"] * (start > 0) + words[start : first - 1]
    after = words[last : last + CONTEXT] + ["…"] * (len(words) > last + CONTEXT)
    top = max(levels.values(), default=0)
    return (
        f"<small>{line['line'] or ''}</small>"
        f'<div class="before"><span>{escape(" ".join(before))}</span></div>'
        f'<div class="rest"><div class="diagram" style="--top:{top}">{"".join(cells)}</div>'
        f"<span>{escape(' '.join(after))}</span></div>\n"
    )


def _connectors(heads: list[int], marked: list[int]) -> list[int]:
    """The other words nearby that are linked to two or more marked ones."""
    near = range(max(marked[0] - FARTHEST, 1), min(marked[-1] + FARTHEST, len(heads)) + 1)
    return [
        word
        for word in near
        if sum(heads[own - 1] == word or heads[word - 1] == own for own in marked) > 1
    ]


STYLE = """
header, main { max-width: 1180px; margin-inline: auto; }
.list, .sketch > div {
  background: var(--card); border: 1px solid var(--edge); border-radius: 12px;
}
.sketch {
  display: grid; grid-template-columns: repeat(auto-fit, minmax(240px, 1fr)); gap: 12px;
  margin-bottom: 16px;
}
.sketch > div { padding: 10px 16px; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 1px 0; color: var(--soft); font-size: 12px; font-weight: 400; text-align: right; }
th { padding-bottom: 6px; }
:is(th, td):first-child { color: var(--ink); font-size: 14px; text-align: left; }
th:first-child { font-weight: 600; }
.row {
  display: grid; grid-template-columns: 2.2em minmax(0, 5fr) minmax(0, 6fr) 4.5em 7em; gap: 14px;
  align-items: baseline; padding: 7px 20px; font-variant-numeric: tabular-nums;
}
p.row { display: block; }
.row > :nth-child(n + 4), .rank { text-align: right; }
.legend > *, .rank { color: var(--soft); font-size: 12px; }
details { border-top: 1px solid var(--edge); }
summary { cursor: pointer; }
summary:hover strong, [open] strong { color: var(--accent); }
summary strong { font-size: 16px; font-weight: 600; overflow-wrap: anywhere; }
.preview {
  overflow: hidden; color: var(--soft); text-align: left; text-overflow: ellipsis;
  white-space: nowrap;
}
.score {
  background: linear-gradient(90deg, var(--sure) var(--share), var(--edge) 0)
    left center / 55% 4px no-repeat;
}
dl { display: grid; grid-template-columns: 5em 1fr; gap: 6px; margin: 4px 20px 8px 64px; }
dl:empty { display: none; }
dt { color: var(--soft); font-size: 12px; line-height: 24px; }
dd { display: flex; flex-wrap: wrap; gap: 4px; margin: 0; }
dd > span { padding: 2px 9px; border-radius: 12px; background: var(--page); unicode-bidi: isolate; }
dd b { color: var(--soft); font-size: 12px; font-weight: 400; }
.lines {
  display: grid; grid-template-columns: auto minmax(0, 2fr) minmax(0, 4fr); gap: 10px 0;
  align-items: end; padding: 8px 20px 16px; font-size: 15px; line-height: 24px; white-space: pre;
}
.lines > small { padding-inline-end: 12px; color: var(--soft); font-size: 11px; }
.before, .rest { display: flex; align-items: end; color: var(--soft); }
.before {
  justify-content: flex-end; overflow: hidden;
  mask-image: linear-gradient(var(--onward, to right), transparent, #000 32px);
}
[dir="rtl"] > .before { --onward: to left; }
.rest { overflow-x: auto; scrollbar-width: thin; }
.lines .diagram { --step: 10px; flex: none; margin: 0 2px; color: var(--ink); font-size: inherit; }
.lines .word { min-width: 26px; padding: 4px 2px 0; }
.lines .word bdi { line-height: 24px; }
.lines .arc { --round: calc(5px + var(--level) * 4px); border-width: 1.5px; }
.lines .arc::after { scale: .7; }
mark {
  display: block; padding: 0 3px; border-radius: 4px; color: inherit; font-weight: 600;
  background: color-mix(in srgb, var(--accent) 18%, transparent);
}
@media (max-width: 640px) {
  .row { grid-template-columns: 1.6em minmax(0, 1fr) 3.5em 5em; gap: 8px; padding-inline: 10px; }
  .row > :nth-child(3) { display: none; }
  dl { margin-left: 20px; }
}
"""
