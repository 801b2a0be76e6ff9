"""Opening the files that users name, and decoding text however their editor saved it."""

import codecs
import io
import os
import stat
from pathlib import Path

from hwsync.model.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_input(path: str | os.PathLike[str], *, allow_pipe: bool = False) -> io.FileIO:
    """Open a file for unbuffered reading, or raise InputError."""
    try:
        mode = Path(path).stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not (stat.S_ISREG(mode) or (allow_pipe and stat.S_ISFIFO(mode))):
            raise InputError(f"{path} is not a regular file. Save the data to one first.")
        return io.FileIO(path)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends.

    Bytes of a legacy code page come back as lone surrogates. They do no harm in comments, and
    `undecoded` finds them elsewhere: nothing in a file says which code page it is in.
    """
    with io.BufferedReader(open_input(path, allow_pipe=True)) as file:
        data = bytearray()
        while len(data) <= max_bytes and (block := file.read(2**20)):
            data += block
    if len(data) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes // 2**20} MiB for this kind of file. "
            "Check that it is the file you meant."
        )
    try:
        text = data.decode(_encoding(bytes(data[:4096])), "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError(
            f"{path} is not a text file, or is cut short. Check that it is the right one."
        )
    # Joined files carry a mark in the middle, and DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def undecoded(text: str) -> bool:
    """Whether `read_text` left bytes of a legacy code page in this part of its text."""
    return any("\udc80" <= character <= "\udcff" for character in text)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII text in UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
