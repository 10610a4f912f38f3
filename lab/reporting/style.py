"""The report's style sheet."""

CSS = """
:root { color-scheme: light dark; --page: #f6f5f1; --card: #fff; --ink: #1c2530; --soft: #5b6672;
  --rule: #e4e3de; --main: #14708a; --pale: #8fc3d1; --model: #c8551b; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14181d; --card: #1d232a; --ink: #e8ebee; --soft: #9aa6b2; --rule: #303943;
    --main: #62c3dd; --pale: #356c7c; --model: #f59659; }
}
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif; }
main { max-width: 1040px; margin: auto; padding: 36px 20px 48px; display: grid; gap: 16px;
  grid-template-columns: repeat(2, minmax(0, 1fr)); }
header, section { grid-column: 1 / -1; }
section { background: var(--card); border: 1px solid var(--rule); border-radius: 10px;
  padding: 18px 22px; break-inside: avoid; }
section.half { grid-column: auto; }
h1 { font: 600 clamp(22px, 3.2vw, 32px)/1.25 Charter, Georgia, serif; margin: 6px 0 10px;
  text-wrap: balance; }
h2 { font-size: 17px; margin: 0 0 10px; }
p { margin: 10px 0 0; color: var(--soft); font-size: 14px; }
.kind { margin: 0; color: var(--main); font-weight: 600; letter-spacing: .04em; }
.alarm { color: var(--model); font-weight: 600; }
dl { display: flex; flex-wrap: wrap; gap: 10px 36px; margin: 0 0 12px; }
dt { color: var(--soft); font-size: 13px; }
dd { margin: 0; font-size: 21px; font-weight: 600; }
figure { margin: 0; }
figcaption { text-align: center; color: var(--soft); font-size: 12px; padding-left: 36px; }
.plot { padding: 12px 10px 22px 46px; }
svg { overflow: visible; display: block; }
text { fill: var(--soft); font-size: 12px; }
polyline { fill: none; vector-effect: non-scaling-stroke; stroke-linejoin: round;
  stroke-linecap: round; }
.grid { stroke: var(--rule); }
.zero { stroke: var(--soft); }
.faint { stroke: var(--pale); stroke-width: 1.5; }
.bold { stroke: var(--main); stroke-width: 2.5; }
.model { stroke: var(--model); stroke-width: 2; stroke-dasharray: 6 5; }
.mark { stroke: var(--model); stroke-width: 2.5; }
.range { stroke: var(--ink); stroke-width: 2; }
.bar { fill: var(--pale); }
line.bar { stroke: var(--pale); stroke-width: 10; }
.good { fill: var(--main); }
.track { fill: var(--page); }
.legend { display: flex; flex-wrap: wrap; gap: 2px 18px; font-size: 13px; color: var(--soft); }
.legend span { display: flex; align-items: center; gap: 6px; }
.row { margin-top: 10px; }
.row div { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 0 12px; }
.row small { color: var(--soft); font-size: 13px; }
.scroll { overflow-x: auto; margin-top: 12px; }
table { width: 100%; border-collapse: collapse; font-size: 14px; }
table, .row, dd { font-variant-numeric: tabular-nums; }
th, td { padding: 5px 0 5px 12px; text-align: right; border-bottom: 1px solid var(--rule); }
th { color: var(--soft); font-weight: 500; }
tr > :first-child { text-align: left; padding-left: 0; }
td bdi { display: inline-block; min-width: 5em; overflow-wrap: anywhere; }
.members tr > :nth-child(2) { text-align: left; }
pre { margin: 0; padding: 12px 14px; background: var(--page); border-radius: 6px; font-size: 13px;
  white-space: pre-wrap; overflow-wrap: anywhere; user-select: all; }
pre code { display: inline-block; font: inherit; }
@media (max-width: 720px) {
  main { padding: 22px 12px; gap: 12px; }
  section { padding: 14px; }
  section.half { grid-column: 1 / -1; }
  dl { gap: 8px 22px; }
  dd { font-size: 18px; }
  .row { font-size: 13px; }
  .row small { font-size: 11px; }
  table { font-size: 12px; }
  th, td { padding-left: 7px; }
}
"""
