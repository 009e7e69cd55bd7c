"""The `evcoord` command: its table of commands, and how errors end it."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, NoReturn

import typer

from evcoord import agents
from evcoord.network import engines

from ..errors import InputError
from ..scenario.layers import relative
from . import capacity, check, compare, diff, explain, init, listing, log, report, reproduce, run, sweep
from .planning import connect, export, plan
from .terminal import printable

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
_COMMANDS: dict[str, Callable[..., None]] = {
    "run": run.run,
    "list": listing.list_bundled,
    "init": init.init,
    "check": check.check,
    "log": log.log,
    "explain": explain.explain,
    "diff": diff.diff,
    "report": report.report,
    "compare": compare.compare,
    "sweep": sweep.sweep,
    "capacity": capacity.capacity,
    "plan": plan.plan,
    "connect": connect.connect,
    "export": export.export,
    "reproduce": reproduce.reproduce,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"evcoord {metadata.version('evcoord')}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Simulate coordinated EV charging on a distribution feeder."""


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 for a finished job, 2 for bad input, 1 for a failure and 130 when interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack the currency's sign
    if arguments is None:
        _own_the_process()
    try:
        app(arguments, prog_name="evcoord")
    except SystemExit as end:
        if end.code == 130:
            _stop(130, "interrupted; unfinished results were not kept")
        raise
    except InputError as error:
        _stop(2, str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _stop(1, f"{error.strerror}: unfinished results were not kept" if error.strerror else str(error))
    except RuntimeError as error:
        if not isinstance(error, agents.PolicyError | engines.VerdictError):
            raise
        folder = getattr(getattr(error, "run", None), "folder", None)
        _stop(1, f"{error}\nThe log up to then is kept: evcoord log {relative(folder)}" if folder else str(error))


def _own_the_process() -> None:
    # Collecting garbage during the imports and at the exit takes a fifth of a short run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a stopped run clears up too
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and idle threads spin
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _stop(code: int, message: str) -> NoReturn:
    print(printable(f"evcoord: {message}"), file=sys.stderr)
    sys.exit(code)
