"""Self-contained HTML pages. Every piece of text is escaped here, and nowhere else."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from html import escape
from typing import Any

from proxrl_envs._util.files import PathLike, atomic_write

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2430; max-width: 84rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dbe0 }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 13px; margin: .6rem 0 }
th, td { padding: .2rem .5rem; text-align: left; vertical-align: top }
td:not(:last-child) { white-space: nowrap }
tr:nth-child(even) { background: #f4f5f7 }
summary { margin-top: 2.2rem; font-weight: 600; cursor: pointer }
img { max-width: 100% }
pre { background: #f4f5f7; padding: 1rem; white-space: pre-wrap; font-size: 12px }
.verdict { font-size: 17px; margin: .4rem 0 }
.warning { background: #fdf0e1; border-left: 4px solid #d9730d; padding: .5rem .8rem }
"""


def as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


@dataclass
class Page:
    title: str
    _parts: list[str] = field(default_factory=list)

    def add(self, tag: str, text: str, kind: str = "") -> None:
        self._parts.append(f'<{tag} class="{kind}">{escape(text)}</{tag}>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        lines = [("th", header)] * bool(header) + [("td", row) for row in rows]
        cells = ("".join(f"<{tag}>{escape(text)}</{tag}>" for text in line) for tag, line in lines)
        self._parts.append("<div><table>" + "".join(f"<tr>{line}</tr>" for line in cells) + "</table></div>")

    def section(self, title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self.add("h2", title)
        self.table(header, rows)

    @contextmanager
    def folded(self, summary: str) -> Iterator[None]:
        """What is added meanwhile stays out of sight until it is asked for."""
        self._parts.append(f"<details><summary>{escape(summary)}</summary>")
        yield
        self._parts.append("</details>")

    def picture(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        self._parts.append(f'<p><img alt="{escape(description)}" src="{source}"></p>')

    def save(self, path: PathLike) -> None:
        title = escape(self.title)
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
        with atomic_write(path) as file:
            file.write("\n".join([head, f"<h1>{title}</h1>", *self._parts, "</html>"]).encode("utf-8", "replace"))
