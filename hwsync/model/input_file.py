"""Opening the files that users name, and decoding text however their editor saved it."""

import codecs
import contextlib
import io
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from hwsync.model.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows' code pages, Western first, then those of DOS, the classic Mac and older Unix.
CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp437", "cp850", "cp866", "mac_roman", "koi8_r", "iso8859_2", "iso8859_15", "euc_jp"),
)


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ as the home folder. That of an unknown user stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own method would raise)


def open_input(path: str | os.PathLike[str], *, allow_pipe: bool = False) -> io.FileIO:
    """Open a file for unbuffered reading, or raise InputError."""
    try:
        mode = expand_home(path).stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not (stat.S_ISREG(mode) or (allow_pipe and stat.S_ISFIFO(mode))):
            raise InputError(f"{path} is not a regular file. Save the data to one first.")
        return io.FileIO(expand_home(path))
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


def readings(text: str) -> Iterator[str]:
    """What a part of `read_text`'s text may say: itself, or its bytes in each code page."""
    if not undecoded(text):
        yield text
        return
    for page in CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            yield text.encode("utf-8", "surrogateescape").decode(page)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII text in UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
