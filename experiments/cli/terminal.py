"""Tables and progress on the terminal. Users' text is printed as it is, never read as markup."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


def printable(text: str) -> str:
    """Control characters as escapes, so that a name cannot steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are set left, the rest right. Nothing is cut or wrapped, so no figure is lost."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    lines.insert(1, ["-" * min(width, 100) for width in widths])
    for line in lines:
        cells = [
            cell.ljust(w) if i < left else cell.rjust(w) for i, (cell, w) in enumerate(zip(line, widths, strict=True))
        ]
        print("  ".join(cells).rstrip())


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
