"""`evcoord report`."""

import os

from .. import report as pages
from .. import running
from ..errors import InputError
from .options import RunFolder
from .terminal import say


def report(folder: RunFolder) -> None:
    """Write a run's report.html again, from its folder alone."""
    run, target = running.load_run(folder), folder / "report.html"
    if not run.files.has("summary.json"):
        raise InputError(f"{folder} is a failed run, with no results to report; read it with `evcoord log`")
    content, partial = pages.render(run).encode(), folder / f".report.partial-{os.getpid()}"
    try:
        partial.write_bytes(content)
        partial.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {target}: {error.strerror}; any earlier report is kept") from None
    finally:
        if partial.exists():
            partial.unlink()
    say(f"Written to {target}")
