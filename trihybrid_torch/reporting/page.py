"""One HTML page that holds every figure with its files, and needs nothing else."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib import metadata
from pathlib import Path

from trihybrid_torch.reporting.figures.runs import Rows
from trihybrid_torch.storage import atomic_path

MOST_ROWS_SHOWN = 200
MEDIA_TYPES = {"pdf": "application/pdf", "png": "image/png", "csv": "text/csv"}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
a { color: #0072b2; }
nav a, .files a { margin-right: 1em; display: inline-block; }
section { border-top: 1px solid #ddd; margin-top: 2rem; }
figure { margin: 0; }
img { max-width: 100%; }
summary { cursor: pointer; }
details { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1em 0.7em; text-align: right; white-space: nowrap; }
td.text { text-align: left; }
tr:nth-child(even) { background: #f4f4f4; }
"""
PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tri-hybrid precoding: figures</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<h1>Tri-hybrid precoding: figures</h1>
<p>The figures of Zheng et al., “Tri-Hybrid Multi-User Precoding Using Pattern-Reconfigurable
Antennas” (arXiv 2505.08938), simulated by trihybrid-torch {version}. <code>solver=paper</code> is
the published algorithm, and <code>solver=fast</code> is this package's own.</p>
<nav>{links}</nav>
{sections}
<section><h2>Settings</h2>
<details><summary>Every setting of this run</summary><pre>{settings}</pre></details></section>
</body>
</html>
"""
SECTION = """<section id="{name}"><h2>{title}</h2>
<figure><img src="{image}" alt="{title}"><figcaption>{caption}</figcaption></figure>
<p class="files">{files} <code>trihybrid figures figure={name}</code></p>
{table}</section>"""


@dataclass(frozen=True)
class Section:
    """A figure whose `<name>.pdf`, `.png` and `.csv` lie beside the page."""

    name: str
    title: str
    caption: str
    rows: Rows


def save_page(path: Path, sections: Sequence[Section], settings: str) -> None:
    """Write the page. `settings` is shown as it is."""
    page = PAGE.format(
        style=STYLE,
        version=escape(metadata.version("trihybrid-torch")),
        links=" ".join(f'<a href="#{each.name}">{escape(each.title)}</a>' for each in sections),
        sections="\n".join(_section(path.parent, each) for each in sections),
        settings=escape(settings),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _section(folder: Path, section: Section) -> str:
    name = section.name
    files = (
        f'<a download="{name}.{kind}" href="{_embedded(folder, name, kind)}">{kind.upper()}</a>'
        for kind in ("pdf", "csv")
    )
    return SECTION.format(
        name=name,
        title=escape(section.title),
        image=_embedded(folder, name, "png"),
        caption=escape(section.caption),
        files=" ".join(files),
        table=_table(section.rows) if len(section.rows) <= MOST_ROWS_SHOWN else "",
    )


def _embedded(folder: Path, name: str, kind: str) -> str:
    content = base64.b64encode((folder / f"{name}.{kind}").read_bytes()).decode()
    return f"data:{MEDIA_TYPES[kind]};base64,{content}"


def _table(rows: Rows) -> str:
    columns = dict.fromkeys(name for row in rows for name in row)
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    body = "\n".join(f"<tr>{''.join(_cell(row.get(n)) for n in columns)}</tr>" for row in rows)
    return f"<details><summary>Values</summary><table><tr>{head}</tr>\n{body}</table></details>"


def _cell(value: str | float | None) -> str:
    if value is None or isinstance(value, str):
        return f'<td class="text">{escape(value or "")}</td>'
    return f"<td>{value:.4g}</td>"
