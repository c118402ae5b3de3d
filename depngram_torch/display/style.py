"""The style sheet of the HTML page.

An arc sets `--level`, its height, and `--p`, its shade; a diagram sets `--top`, its highest level;
a word sets `--caption`, the characters that must fit on the arc to its neighbour.
"""

STYLE = """
:root {
  color-scheme: light dark;
  --page: #f4f5f8; --card: #fff; --edge: #e2e5ec; --ink: #1a2030; --soft: #667085;
  --sure: #1d3fae; --unsure: #c3d3ee; --accent: #d9480f;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #10131a; --card: #191d27; --edge: #2a3040; --ink: #e9ecf3; --soft: #98a2b3;
    --sure: #9fc0ff; --unsure: #36435f; --accent: #ffa066;
  }
}
* { box-sizing: border-box; }
body {
  margin: 0; padding: 28px clamp(12px, 3vw, 36px); background: var(--page); color: var(--ink);
  font: 14px/1.45 -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif;
}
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
@media print {
  body { padding: 0; background: none; print-color-adjust: exact; }
}
"""
