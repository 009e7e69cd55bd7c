"""A page and its parts. Each function takes plain text and returns HTML, so users' text is escaped once, here."""

import base64
import gzip
import hashlib
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import orjson

_SCRIPTS = ("page.js", "charts.js", "feeder.js", "agents.js", "inspector.js")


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


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """Columns after the first `text_columns` hold figures, and are set to the right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        styles = [""] * text_columns + [' class="figure"'] * len(cells)
        return "".join(f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, cells, strict=False))

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{line("th", header)}</tr></thead><tbody>{body}</tbody></table></div>'


def side_by_side(*parts: str) -> str:
    return f'<div class="beside">{"".join(f"<div>{part}</div>" for part in parts if part)}</div>'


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
