"""What the commands print. Users' text is never read as markup or as terminal codes."""

import json
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import click

from proxrl_eval.display.text import printable

SCREEN = 100  # columns

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")


def _shown(text: str) -> str:
    """Letters that the output's encoding lacks are spelled out before the layout, so that columns stay aligned."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "", style: str = "") -> None:
    from rich.console import Console
    from rich.text import Text

    console = Console()
    console.print(Text(_shown(text), style), soft_wrap=not console.is_terminal)


def paragraph(text: str, style: str = "") -> None:
    """Wrapped to the screen, with later lines indented."""
    from rich.console import Console

    console = Console()
    width = min(console.width, SCREEN) if console.is_terminal else SCREEN
    for line in textwrap.wrap(_shown(text), width, subsequent_indent="    ", break_on_hyphens=False):
        say(line, style)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], width: int = 120) -> None:
    """`width` applies when the output is no terminal."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False)
    lines = [[Text(_shown(text), overflow="fold") for text in row] for row in rows]
    for name in header:
        table.add_column(Text(_shown(name)), overflow="fold")
    for line in lines:
        table.add_row(*line)
    say(title, "bold")
    console = Console()
    (console if console.is_terminal else Console(width=width)).print(table)
    say()


def print_json(content: Any) -> None:
    click.echo(json.dumps(_finite(content), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
