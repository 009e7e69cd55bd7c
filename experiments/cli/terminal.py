"""Tables and progress on the terminal. Users' text is printed as it is, never read as markup."""

import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ..results.headline.layout import parts

_WIDTH, _TITLE_WIDTH = 120, 10


def printable(text: str) -> str:
    """Control characters as escapes, so that a name cannot steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are set left, the rest right. No cell is cut: a wide table goes on in a second part."""
    titles, *lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max((len(line[column]) for line in lines), default=0) for column in range(len(titles))]
    most = shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDTH
    wide = sum(max(width, len(title)) + 2 for width, title in zip(widths, titles, strict=True)) > most
    stacks = [
        textwrap.wrap(title, max(width, _TITLE_WIDTH), break_long_words=False, break_on_hyphens=False) or [""]
        if wide
        else [title]
        for title, width in zip(titles, widths, strict=True)
    ]
    widths = [max(width, *map(len, stack)) for width, stack in zip(widths, stacks, strict=True)]
    for number, columns in enumerate(parts([width + 2 for width in widths], left, most)):
        height = max(len(stacks[column]) for column in columns)
        heads = zip(*([""] * (height - len(stack)) + stack[:height] for stack in stacks), strict=True)
        if number:
            print()
        for line in (*heads, ["-" * min(width, 100) for width in widths], *lines):
            print("  ".join((line[i].ljust if i < left else line[i].rjust)(widths[i]) for i in columns).rstrip())


@contextmanager
def showing_progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal; elsewhere, a line for each stage and each quarter of it. Both go to standard error."""
    console = Console(stderr=True)
    if not console.is_terminal:
        shown = set()

        def line(stage: str, done: int, total: int) -> None:
            if (mark := (stage, 4 * done // total)) not in shown:
                shown.add(mark)
                print(f"{stage} {done}/{total}" if total > 1 else stage, file=sys.stderr, flush=True)

        yield line
        return
    columns = (TextColumn("{task.description:<12}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)


def say_all(lines: Iterable[str]) -> None:
    """A reader that has seen enough, such as `head`, is no failure; Typer would make it exit code 1."""
    try:
        for line in lines:
            say(line)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def end_with(failures: Iterable[str]) -> None:
    """Report the runs that failed, if any, and exit with 1."""
    if lines := list(failures):
        shown = lines if len(lines) <= 20 else [*lines[:20], "and more; see the `error` column of the table"]
        typer.echo(printable("\n  ".join([f"evcoord: {len(lines):,} of the runs failed:", *shown])), err=True)
        raise typer.Exit(1)
