"""A page and its parts. Each function takes plain text and returns HTML, so users' text is escaped once, here."""

import base64
import gzip
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import orjson

from ..results.headline.layout import parts

_SCRIPTS = ("page.js", "tables.js", "charts.js", "feeder.js", "agents.js", "inspector.js")
_PAGE_CHARACTERS, _PADDING, _TEXT_CHARACTERS = 124, 3, 20
"""The width of A4 in the tables' print; what a cell adds to its text; and the width to which a text column wraps."""
_LONG_ROWS = 40


class Section(NamedTuple):
    title: str
    html: str
    """From the functions of this package. A section with none is left out."""


def page(title: str, sections: Iterable[tuple[str, str]], subtitle: str = "") -> str:
    """One file that needs no network, and whose policy lets it use none."""
    shown = [(re.sub(r"\W+", "-", name.lower()), escape(name), html) for name, html in sections if html]
    plotly = files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8")
    own = "\n".join(map(_asset, _SCRIPTS))
    hashes = (base64.b64encode(hashlib.sha256(code.encode()).digest()).decode() for code in (plotly, own))
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes)
    return _asset("page.html").format(
        policy=f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:; "
        "base-uri 'none'; form-action 'none'",
        title=escape(title),
        subtitle=escape(subtitle),
        style=_asset("page.css"),
        links="".join(f'<a href="#{anchor}">{name}</a>' for anchor, name, _ in shown),
        sections="\n".join(f'<section id="{anchor}"><h2>{name}</h2>{html}</section>' for anchor, name, html in shown),
        plotly=plotly,
        script=own,
    )


def note(text: str, style: str = "note") -> str:
    """A paragraph. The styles `good` and `bad` are for a verdict."""
    return f'<p class="{escape(style)}">{escape(text)}</p>'


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{items}</ul>" if (items := "".join(f"<li>{escape(line)}</li>" for line in lines)) else ""


def links(text: str, paths: Mapping[str, str]) -> str:
    """A paragraph that ends in a link to each of some files beside the page."""
    anchors = " · ".join(f'<a href="./{quote(path)}">{escape(name)}</a>' for name, path in paths.items())
    return f'<p class="note">{escape(text)} {anchors}</p>' if paths else ""


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """Columns after the first `text_columns` hold figures, and are set to the right. A wide table goes on in parts."""
    # Pasted into a document, a row loses an empty first cell, and its headings move left.
    titles, lines = [header[0] or "Name", *header[1:]] if header else [], [list(row) for row in rows]
    count = max(map(len, [titles, *lines]))

    def width(column: int) -> int:
        longest = max((len(line[column]) for line in lines if column < len(line)), default=0)
        words = titles[column].split() if column < len(titles) else []
        return max([min(longest, _TEXT_CHARACTERS), *map(len, words)]) + _PADDING

    def line(tag: str, cells: Sequence[str], columns: Sequence[int]) -> str:
        def cell(column: int) -> str:
            wraps = " long" * (len(cells[column]) > _TEXT_CHARACTERS and "±" not in cells[column] and tag == "td")
            style = f' class="figure{wraps}"' if column >= text_columns else ""
            return f"<{tag}{style}>{escape(cells[column])}</{tag}>"

        return f"<tr>{''.join(cell(column) for column in columns if column < len(cells))}</tr>"

    style = "scroll tall" if len(lines) > _LONG_ROWS else "scroll"
    drawn = "".join(
        f'<div class="{style}"><table><thead>{line("th", titles, columns)}</thead>'
        f"<tbody>{''.join(line('td', cells, columns) for cells in lines)}</tbody></table></div>"
        for columns in parts(list(map(width, range(count))), text_columns, _PAGE_CHARACTERS)
    )
    return f'<div class="table" data-repeated="{int(text_columns)}">{drawn}</div>'


def side_by_side(*pieces: str) -> str:
    return f'<div class="beside">{"".join(f"<div>{part}</div>" for part in pieces if part)}</div>'


def widget(kind: str, data: Any, blocks: Iterable[str] = ()) -> str:
    """A place that `widgets[kind]` of the scripts fills from `data`. It unpacks the `blocks` when it needs them."""
    payload = "".join(f'<script type="text/plain">{block}</script>' for block in (packed(data), *blocks))
    return f'<div data-widget="{escape(kind)}">{payload}</div>'


def packed(data: Any) -> str:
    """Gzipped JSON in base 64, which no text in it can break out of. NaN becomes null."""
    text = orjson.dumps(data, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)
    return base64.b64encode(gzip.compress(text, 4, mtime=0)).decode()


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")
