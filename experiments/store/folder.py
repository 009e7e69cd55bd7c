"""Output folders, which appear whole or not at all and never replace another unasked."""

import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from ..errors import InputError

_STAGING = re.compile(r"\.(?P<target>.+)\.partial-[0-9a-f]{8}")


def next_free(stem: str) -> Path:
    """The first of `stem-001`, `stem-002`, ... that is not in the working folder."""
    return next(path for number in itertools.count(1) if not os.path.lexists(path := Path(f"{stem}-{number:03}")))


def check_free(out: Path, force: bool, marker: str = "summary.json") -> None:
    """Refuse a place that holds anything, unless `force` is set and it is an earlier output of the same kind."""
    if os.path.lexists(out) and not out.is_dir():
        raise InputError(f"{out} exists and is not a folder; choose another --out")
    if out.is_dir() and any(out.iterdir()):
        if not _is_ours(out / marker):
            raise InputError(f"{out} holds other files, and is never replaced; choose a new or empty folder for --out")
        if not force:
            raise InputError(f"{out} holds earlier results; choose another --out, or replace them with --force")
        if out.resolve() in (Path.cwd(), *Path.cwd().parents):
            raise InputError(f"{out} holds the working folder; go somewhere else to replace it")


@contextmanager
def staged(out: Path, force: bool = False, marker: str = "summary.json") -> Iterator[Path]:
    """A hidden folder that becomes `out` when the block ends well, and is removed otherwise."""
    check_free(out, force, marker)
    target = out.resolve()
    staging = target.with_name(f".{target.name}.partial-{uuid.uuid4().hex[:8]}")
    with ExitStack() as held:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            _clear_abandoned(target)
            with suppress(OSError, NotImplementedError):  # Where nothing can be locked, nothing is cleared either.
                held.enter_context(_locked(staging))
            staging.mkdir()
        except OSError as error:
            raise InputError(f"cannot write in {target.parent}: {error.strerror}; choose another --out") from None
        try:
            yield staging
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        try:
            check_free(out, force, marker)
            _publish(staging, target, marker)
        except (InputError, OSError):
            spare = next_free(str(target))
            staging.rename(spare)
            raise FileExistsError(f"{out} was taken during the run, so the results are in {spare}") from None


def _lock_file(staging: Path) -> Path:
    return staging.with_name(f"{staging.name}.lock")


@contextmanager
def _locked(staging: Path) -> Iterator[None]:
    """Raises an `OSError` if a living process holds the lock. The system frees that of a killed one."""
    lock = FileLock(_lock_file(staging), timeout=0)
    lock.acquire()
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            _lock_file(staging).unlink()


def _clear_abandoned(target: Path) -> None:
    """Remove the staging folders that killed runs have left beside `target`."""
    for path in target.parent.glob(".*.partial-*"):
        named = _STAGING.fullmatch(path.name)
        # Earlier releases took no lock, so one of their runs for another folder may still be going.
        if named and (named["target"] == target.name or _lock_file(path).exists()):
            with suppress(OSError, NotImplementedError), _locked(path):
                shutil.rmtree(path)


def _publish(staging: Path, target: Path, marker: str) -> None:
    if target == Path.cwd():  # Replacing it would leave the user's shell in a deleted folder.
        for path in sorted(staging.iterdir(), key=lambda path: path.name == marker):
            path.rename(target / path.name)
        staging.rmdir()
        return
    earlier = staging.with_name(f"{staging.name}-replaced")
    if target.exists():
        target.rename(earlier)
    staging.rename(target)
    shutil.rmtree(earlier, ignore_errors=True)


def _is_ours(marker: Path) -> bool:
    try:
        return "evcoord" in json.loads(marker.read_bytes())["versions"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
