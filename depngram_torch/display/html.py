"""Arc diagrams on one page that needs no script, font or network.

The browser does the measuring: each word spans two grid columns, so that an arc can run from the
middle of one word to the middle of another whatever the script and the font.
"""

import re
from html import escape
from unicodedata import bidirectional

from depngram_torch.display.probabilities import tree_probabilities, why_unparsed
from depngram_torch.display.style import STYLE
from depngram_torch.text.sentence import Linkage, Tree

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
        else "Arrows run from head to dependent and show the link's posterior. "
        "Under each word is its probability given its history in the tree."
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
<header><div><h1>{title}</h1><p>{guide}</p></div>
<div class="scale">{shade} 0<i></i>1</div></header>
<main>
"""


def tree_figure(tree: Tree, line: int) -> str:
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
        arc = _arc(kind, span, levels.get(span, top), shade, captions[index])
        notes = [tree.tags[index]] if tree.tags else []
        notes += [_short(tree.link_probs[index])] if tree.link_probs else []
        cells.append(f'<div class="link">{arc}{_word(place, word, notes, room[place])}</div>')
    return _figure(tree.words, line, tree_probabilities(tree), cells, top)


def linkage_figure(linkage: Linkage, line: int, problem: str | None = None) -> str:
    """As `tree_figure`, with arcs that have no direction."""
    if problem:
        return _unparsed(linkage.words, line, problem)
    levels = arc_levels(linkage.links)
    cells = [_word(place, word, [], 5) for place, word in enumerate(linkage.words, 1)]
    for span, prob in zip(linkage.links, linkage.link_probs, strict=True):
        arc = _arc("plain", span, levels[span], prob, _short(prob))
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
    label = tree.labels[index] if tree.labels else "" if tree.heads[index] else "root"
    return f"{label} {tree.posteriors[index]:.2f}".lstrip() if tree.posteriors else label


def _arc(kind: str, span: tuple[int, int], level: int, shade: float, caption: str) -> str:
    left, right = span
    columns = f"{2 * left}/{max(2 * right, 2 * left + 1)}"
    style = f"grid-column:{columns};--level:{level};--p:{shade:.2f}"
    label = f"<span>{escape(caption)}</span>" if caption else ""
    return f'<div class="arc {kind}" style="{style}">{label}</div>'


def _word(place: int, word: str, notes: list[str], room: int) -> str:
    under = "".join(f"<small>{escape(note)}</small>" for note in notes)
    style = f"grid-column:{2 * place - 1}/span 2" + (f";--caption:{room}" if room > 4 else "")
    return f'<div class="word" style="{style}"><bdi>{escape(word)}</bdi>{under}</div>'


def _figure(
    words: list[str], line: int, figures: dict[str, str], cells: list[str], top: int
) -> str:
    facts = "".join(f"<span>{name} <b>{value}</b></span>" for name, value in figures.items())
    size = " compact" if len(words) >= COMPACT_FROM else ""
    rows = "\n".join(cells)
    return (
        f"<figure><figcaption><strong>line {line}</strong>{facts}</figcaption>\n"
        f'<div class="scroll" {_writing(words)}><div class="diagram{size}" style="--top:{top}">\n'
        f"{rows}\n</div></div></figure>\n"
    )


def _unparsed(words: list[str], line: int, problem: str) -> str:
    text = f"<p {_writing(words)}>{escape(' '.join(words))}</p>" if words else ""
    caption = f"<strong>line {line}</strong><span>unparsed: {problem}</span>"
    return f'<figure class="unparsed"><figcaption>{caption}</figcaption>{text}</figure>\n'


def _writing(words: list[str]) -> str:
    """The attributes for a sentence's language, where its script tells, and direction."""
    text = "".join(words)
    language = next((name for name, script in _SCRIPTS.items() if script.search(text)), "")
    first = next((kind for kind in map(bidirectional, text) if kind in ("L", "R", "AL")), "L")
    return f'lang="{language}" dir="{"ltr" if first == "L" else "rtl"}"'


def _short(prob: float) -> str:
    return f"{prob:.3f}" if prob >= 0.001 or not prob else f"{prob:.0e}".replace("e-0", "e-")
