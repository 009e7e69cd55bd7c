"""A scenario together with the files that it names, so that it can be stored or sent elsewhere."""

from pathlib import Path

from ..errors import InputError
from ..readers.feeders.reader import self_contained
from ..scenario.layers import Table, with_files
from .policies import companions


def pack(table: Table) -> tuple[Table, dict[str, bytes]]:
    """The table with paths under `inputs/`, and the content of each."""
    files: dict[str, bytes] = {}
    folders: dict[Path, str] = {}

    def take(key: str, name: str) -> str:
        path = Path(name)
        # Files from one folder stay together, so that those which refer to each other still can.
        folder = folders.setdefault(path.parent, f"inputs/{len(folders) + 1}" if folders else "inputs")
        try:
            for member in [path, *(companions(path) if path.suffix == ".py" else ())]:
                content = self_contained(member) if key == "network.feeder" else member.read_bytes()
                files[f"{folder}/{member.relative_to(path.parent).as_posix()}"] = content
        except OSError as error:
            raise InputError(f"{key}: cannot read {error.filename}: {error.strerror}") from None
        return f"{folder}/{path.name}"

    return with_files(table, take), files
