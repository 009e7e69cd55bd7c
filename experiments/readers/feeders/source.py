"""The text of a feeder's file."""

from pathlib import Path

from evcoord.experiments.errors import InputError

from ..table.text import read_text

MAX_BYTES = 500_000_000
"""Of a feeder's files together. A year of quarter hours in kW and kvar, as SMART-DS has them, is 1.3 MB."""


def text_of(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, and the limit for a feeder is {MAX_BYTES / 1e6:,.0f} MB")
    try:
        return read_text(path)[0]
    except InputError as error:
        if "not a text file" in str(error) and b"\0" not in (data := path.read_bytes()):
            return "\n".join(data.decode("utf-8-sig", "replace").splitlines())  # as with comments in Shift JIS
        raise InputError(str(error).replace("as CSV in UTF-8", "as UTF-8")) from None
