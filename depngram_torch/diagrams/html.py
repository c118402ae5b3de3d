"""Arc diagrams on one page that needs no script, font or network.

The browser does the measuring: each word spans two grid columns, so that an arc can run from the
middle of one word to the middle of another whatever the script and the font.
"""

import re
from html import escape
from unicodedata import bidirectional

from depngram_torch.diagrams.drawable import Linkage, Tree
from depngram_torch.diagrams.text import tree_probabilities, why_unparsed

PAGE_END = "</main>\n</body>\n</html>\n"
COMPACT_FROM = 20  # words, from which a diagram is set smaller

# One Han character has different shapes in these languages. The first script found decides.
_SCRIPTS = {
    "ja": re.compile("[\u3041-\u3096\u30a1-\u30fa\uff66-\uff9d]"),
    "ko": re.compile("[\u1100-\u11ff\uac00-\ud7a3]"),
    "zh": re.compile("[\u3400-\u9fff\U00020000-\U0003134f]"),
}


def page_start(undirected: bool = False) -> str:
    """All that precedes the first diagram; `PAGE_END` follows the last."""
    title = "Word links" if undirected else "Dependency parses"
    shade = "probability" if undirected else "posterior"
    guide = (
        "Each arc joins two linked words and shows the link's probability."
        if undirected
        else "Arrows run from head to dependent, with the link's label and posterior. "
        "Under each word is its tag, its class, or its probability given its history in the tree."
    )
    scale = f'<div class="scale">{shade} 0<i></i>1</div>'
    return page_head(title, f"<div><h1>{title}</h1><p>{guide}</p></div>\n{scale}")


def page_head(title: str, header: str, style: str = "") -> str:
    """A page up to its content. All three arguments are markup."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{_theme(":root")}{PAGE_STYLE}{FIGURE_STYLE}{style}</style>
</head>
<body>
<header>{header}</header>
<main>
"""


def notebook_figure(tree: Tree) -> str:
    """One diagram with its own style, nested so that it changes nothing else in a notebook."""
    style = f"{_theme('.depngram-tree')}.depngram-tree {{{FIGURE_STYLE}}}"
    return f'<div class="depngram-tree"><style>{style}</style>\n{tree_figure(tree, None)}</div>'


def tree_figure(tree: Tree, line: int | None) -> str:
    """One sentence's diagram. `line` is where it stands in the input."""
    if not tree.heads:
        return _unparsed(tree.words, line, why_unparsed(tree))
    spans = {m: (min(m, h), max(m, h)) for m, h in enumerate(tree.heads, 1) if h}
    levels = arc_levels(list(spans.values()))
    top = max(levels.values(), default=0) + 1
    captions = [_caption(tree, index) for index in range(len(tree.heads))]
    room = [0] * (len(tree.heads) + 1)
    for place, (left, right) in spans.items():
        if right - left == 1:
            for end in (left, right):
                room[end] = max(room[end], len(captions[place - 1]))
    cells = []
    for index, (word, head) in enumerate(zip(tree.words, tree.heads, strict=True)):
        place = index + 1
        span = spans.get(place, (place, place))
        kind = "root" if not head else "forward" if head < place else "backward"
        shade = tree.posteriors[index] if tree.posteriors else 1.0
        arc = arc_markup(kind, span, levels.get(span, top), shade, captions[index])
        tag = tree.tags[index] if tree.tags else "_"
        notes = []
        notes += [f"class {tree.classes[index]}"] if tree.classes else []
        notes += [_short(tree.link_probs[index])] if tree.link_probs else []
        cells.append(f'<div class="link">{arc}{_word(place, word, notes, room[place], tag)}</div>')
    return _figure(tree.words, line, tree_probabilities(tree), cells, top)


def linkage_figure(linkage: Linkage, line: int, problem: str | None = None) -> str:
    """As `tree_figure`, with arcs that have no direction."""
    if problem:
        return _unparsed(linkage.words, line, problem)
    levels = arc_levels(linkage.links)
    cells = [_word(place, word, [], 5) for place, word in enumerate(linkage.words, 1)]
    for span, prob in zip(linkage.links, linkage.link_probs, strict=True):
        arc = arc_markup("plain", span, levels[span], prob, _short(prob))
        cells.append(f'<div class="link">{arc}</div>')
    figures = {"links": str(len(linkage.links))}
    return _figure(linkage.words, line, figures, cells, max(levels.values(), default=0))


def arc_levels(spans: list[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Each arc's height, from 1: one more than that of any shorter arc which it overlaps."""
    skyline = [0] * max((right for _, right in spans), default=0)  # over each gap between words
    levels = {}
    for left, right in sorted(spans, key=lambda span: span[1] - span[0]):
        levels[left, right] = max(skyline[left:right]) + 1
        skyline[left:right] = [levels[left, right]] * (right - left)
    return levels


def _caption(tree: Tree, index: int) -> str:
    label = tree.labels[index] if tree.labels else "_"
    if label == "_":
        label = "" if tree.heads[index] else "root"
    return f"{label} {tree.posteriors[index]:.2f}".lstrip() if tree.posteriors else label


def arc_markup(kind: str, span: tuple[int, int], level: int, shade: float, caption: str) -> str:
    left, right = span
    columns = f"{2 * left}/{max(2 * right, 2 * left + 1)}"
    style = f"grid-column:{columns};--level:{level};--p:{shade:.2f}"
    label = f"<span>{escape(caption)}</span>" if caption else ""
    return f'<div class="arc {kind}" style="{style}">{label}</div>'


def _word(place: int, word: str, notes: list[str], room: int, tag: str = "_") -> str:
    under = "" if tag == "_" else f'<small class="tag">{escape(tag)}</small>'
    under += "".join(f"<small>{escape(note)}</small>" for note in notes)
    style = f"grid-column:{2 * place - 1}/span 2" + (f";--caption:{room}" if room > 4 else "")
    return f'<div class="word" style="{style}"><bdi>{escape(word)}</bdi>{under}</div>'


def _figure(
    words: list[str], line: int | None, figures: dict[str, str], cells: list[str], top: int
) -> str:
    facts = "".join(f"<span>{name} <b>{value}</b></span>" for name, value in figures.items())
    size = " compact" if len(words) >= COMPACT_FROM else ""
    rows = "\n".join(cells)
    return (
        f"<figure><figcaption>{_place(line)}{facts}</figcaption>\n"
        f'<div class="scroll" {writing(words)}><div class="diagram{size}" style="--top:{top}">\n'
        f"{rows}\n</div></div></figure>\n"
    )


def _unparsed(words: list[str], line: int | None, problem: str) -> str:
    text = f"<p {writing(words)}>{escape(' '.join(words))}</p>" if words else ""
    caption = f"{_place(line)}<span>unparsed: {problem}</span>"
    return f'<figure class="unparsed"><figcaption>{caption}</figcaption>{text}</figure>\n'


def _place(line: int | None) -> str:
    return "" if line is None else f"<strong>line {line}</strong>"


def writing(words: list[str]) -> str:
    """The attributes for a sentence's language, where its script tells, and direction."""
    text = "".join(words)
    language = next((name for name, script in _SCRIPTS.items() if script.search(text)), "")
    first = next((kind for kind in map(bidirectional, text) if kind in ("L", "R", "AL")), "L")
    return f'lang="{language}" dir="{"ltr" if first == "L" else "rtl"}"'


def _short(prob: float) -> str:
    return f"{prob:.3f}" if prob >= 0.001 or not prob else f"{prob:.0e}".replace("e-0", "e-")


def _theme(selector: str) -> str:
    return f"""
{selector} {{
  --page: #f4f5f8; --card: #fff; --edge: #e2e5ec; --ink: #1a2030; --soft: #667085;
  --sure: #1d3fae; --unsure: #c3d3ee; --accent: #d9480f;
  color: var(--ink);
  font: 14px/1.45 -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif;
}}
@media (prefers-color-scheme: dark) {{
  {selector} {{
    --page: #10131a; --card: #191d27; --edge: #2a3040; --ink: #e9ecf3; --soft: #98a2b3;
    --sure: #9fc0ff; --unsure: #36435f; --accent: #ffa066;
  }}
}}
"""


PAGE_STYLE = """
:root { color-scheme: light dark; }
body { margin: 0; padding: 28px clamp(12px, 3vw, 36px); background: var(--page); }
header {
  display: flex; flex-wrap: wrap; gap: 8px 32px; justify-content: space-between;
  align-items: end; margin-bottom: 20px;
}
h1 { margin: 0; font-size: 22px; font-weight: 600; letter-spacing: -.01em; }
header p { margin: 2px 0 0; color: var(--soft); }
.scale { display: flex; gap: 8px; align-items: center; color: var(--soft); font-size: 12px; }
.scale i {
  width: 120px; height: 6px; border-radius: 3px;
  background: linear-gradient(90deg, var(--unsure), var(--sure));
}
@media print {
  body { padding: 0; background: none; print-color-adjust: exact; }
}
"""
# An arc sets `--level`, its height, and `--p`, its shade; a diagram sets `--top`, its highest
# level; a word sets `--caption`, the characters that must fit on the arc to its neighbour.
FIGURE_STYLE = """
* { box-sizing: border-box; }
figure {
  margin: 0 0 16px; background: var(--card); border: 1px solid var(--edge); border-radius: 12px;
  break-inside: avoid;
}
figcaption {
  display: flex; flex-wrap: wrap; gap: 2px 22px; padding: 10px 20px; color: var(--soft);
  font-size: 12px; font-variant-numeric: tabular-nums;
}
figcaption strong { margin-right: auto; font-weight: 600; }
figcaption b { margin-left: 3px; color: var(--ink); font-weight: 600; }
.unparsed { background: none; border-style: dashed; }
.unparsed p {
  margin: 0 20px 12px; max-height: 6em; overflow-y: auto; overflow-wrap: anywhere;
  color: var(--soft);
}
.scroll {
  overflow-x: auto; padding: 22px 20px 16px; border-top: 1px solid var(--edge);
  border-radius: 0 0 11px 11px;
  /* A shadow at each edge past which there is more to see. */
  background:
    linear-gradient(90deg, var(--card) 50%, transparent) left / 60px 100% no-repeat local,
    linear-gradient(270deg, var(--card) 50%, transparent) right / 60px 100% no-repeat local,
    linear-gradient(90deg, var(--edge), transparent) left / 28px 100% no-repeat,
    linear-gradient(270deg, var(--edge), transparent) right / 28px 100% no-repeat;
}
.diagram {
  --step: 25px; position: relative; display: grid; width: max-content; margin: auto;
  grid-template-rows: calc(var(--top) * var(--step) + 4px) auto; font-size: 19px;
}
.compact { --step: 20px; font-size: 15px; }
.link { display: contents; }
.word {
  grid-row: 2; min-width: calc(34px + var(--caption, 4) * 7px); padding: 5px .55em 0;
  text-align: center; white-space: pre;
}
.compact .word { min-width: calc(22px + var(--caption, 4) * 6px); padding-inline: .35em; }
.word bdi { display: block; line-height: 1.5em; }
.word small { display: block; direction: ltr; color: var(--soft); font-size: 11px; }
.word .tag { color: var(--sure); font-weight: 600; letter-spacing: .03em; }
.arc {
  --line: color-mix(in srgb, var(--sure) calc(var(--p) * 100%), var(--unsure));
  --round: calc(8px + var(--level) * 7px);
  position: absolute; grid-row: 1 / 2; inset: auto 0 0;
  height: calc(var(--level) * var(--step) + 4px);
  border: 2px solid var(--line); border-bottom: 0; border-radius: var(--round) var(--round) 0 0;
  pointer-events: none;
}
.arc span {
  position: absolute; z-index: 1; top: -1px; left: 50%; translate: -50% -50%; padding: 0 3px;
  border-radius: 6px; background: var(--card); direction: ltr; white-space: nowrap;
  color: color-mix(in srgb, var(--sure) calc(var(--p) * 100%), var(--soft));
  font-size: 11px; line-height: 13px; font-weight: 600; pointer-events: auto; cursor: default;
}
.compact .arc span { padding: 0 1px; font-size: 9.5px; }
.forward { margin-inline: 6px -1px; }
.backward { margin-inline: -1px 6px; }
.plain { margin-inline: 2px; }
.root { width: 2px; margin-inline: -1px auto; border: 0; background: var(--line); }
.arc:not(.plain)::after {
  content: ""; position: absolute; bottom: -3px; width: 10px; height: 9px; background: var(--line);
  clip-path: polygon(0 0, 50% 20%, 100% 0, 50% 100%);
}
.forward::after { inset-inline-end: -6px; }
.backward::after { inset-inline-start: -6px; }
.root::after { inset-inline-start: -4px; }
.link:hover .arc { --line: var(--accent); }
.link:hover span, .link:hover bdi { color: var(--accent); }
"""
