"""A file as text, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from evcoord.experiments.errors import InputError

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


def read_text(path: Path) -> tuple[str, list[str]]:
    """The text, with every line ending in a newline alone, and notes on what was assumed."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name the CSV file inside it")
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None

    not_text = InputError(f"{path}: this is not a text file, or it is damaged; save it as CSV in UTF-8")
    notes = []
    encoding = _marked_encoding(data)
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding not in (None, "utf-8"):
                raise
            text = _decode_mixed(data)
            notes.append(f"{path}: what is not UTF-8 is read as Windows-1252; if names look wrong, save it as UTF-8")
    except UnicodeDecodeError:
        raise not_text from None
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    if _CONTROL.search(text):
        raise not_text
    return re.sub("\r+\n|\r", "\n", text), notes


def _decode_mixed(data: bytes) -> str:
    """UTF-8 wherever it is valid, so that one stray byte does not garble every name in the file."""
    text = data.decode("utf-8", "surrogateescape")
    return re.sub("[\udc80-\udcff]+", lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)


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
