"""A file as text, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from evcoord.experiments.errors import InputError

from .limits import refuse_over

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 32))]


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name the CSV file inside it")
    try:
        refuse_over(path, "bytes", path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None


def read_text(path: Path) -> tuple[str, list[str]]:
    """The text, and notes on what was assumed."""
    notes: list[str] = []
    return as_text(path, read_bytes(path), None, "", notes), notes


def as_text(path: Path, data: bytes, encoding: str | None, key: str, notes: list[str]) -> str:
    """With every line ending in a newline alone."""
    not_text = InputError(f"{path}: this is not a text file, or it is damaged; save it as CSV in UTF-8")
    marked = _marked_encoding(data)
    try:
        try:
            text = data.decode(marked or encoding or "utf-8")
        except (UnicodeError, LookupError):
            if encoding and not marked:
                raise InputError(f"{path}: cannot be read with {key}.encoding = {encoding!r}; name another") from None
            if marked not in (None, "utf-8"):
                raise
            text = _decode_mixed(data)
            fix = f"set {key}.encoding" if key else "save it as UTF-8"
            notes.append(f"{path.name}: what is not UTF-8 is read as Windows-1252; if names look wrong, {fix}")
    except UnicodeError:
        raise not_text from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    if controls := [control for control in _CONTROLS if control in text]:
        text = re.sub("\x1b\\[[\\d;]*m", "", text)  # a terminal's colours
        if "\x00" * 64 in text or sum(map(text[:4096].count, controls)) > len(text[:4096]) / 20:
            raise not_text
        text = re.sub(f"[{''.join(controls)}]", " ", text)
        notes.append(f"{path.name}: control characters are read as spaces")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_mixed(data: bytes) -> str:
    """UTF-8 wherever it is valid, so that one stray byte does not garble every name in the file."""
    text = data.decode("utf-8", "surrogateescape")
    return re.sub(
        "[\udc80-\udcff]+", lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each Latin letter.
    head = data[:1024]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None
