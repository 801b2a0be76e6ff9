"""TOML as people type it: in a legacy code page, or with bare names in any script."""

import contextlib
import logging
import re
import tomllib
import unicodedata
from collections.abc import Collection
from typing import Any

from hwsync.model.errors import InputError
from hwsync.model.input_file import CODE_PAGES, undecoded

_DECLARATION = re.compile(r"\A(?:.*\n)?[ \t]*#.*?coding[:=][ \t]*([-\w]+)", re.ASCII)
_FENCE = re.compile(r"^```(toml)?[ \t]*$", re.MULTILINE)  # copied along from a page of Markdown
_STRING_OR_COMMENT = (
    r'"""(?:[^\\]|\\.)*?"""|' r"'''.*?'''|" r'"(?:[^"\\\n]|\\.)*"|' r"'[^'\n]*'|#[^\n]*"
)
_TOKEN = re.compile(rf"({_STRING_OR_COMMENT})|([^\s\[\]{{}}.,=#\"']+)|(\s)", re.DOTALL)


def parse_toml(text: str, source: str, link_names: Collection[str] = ()) -> dict[str, Any]:
    """Parse text from `read_text`. Any `link_names` are evidence for its code page."""
    if undecoded(text):
        text = _decode_legacy(text, source, link_names)
    text = _FENCE.sub("", text)
    try:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(_TOKEN.sub(_mended, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(text, source, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{source} nests too deeply, or has too long a number.") from None


def _mended(token: re.Match[str]) -> str:
    """What a word processor or a keyboard of another script makes of TOML, put right."""
    kept, word, space = token.groups()
    if kept:
        return kept
    if space:
        return space if space in "\t\n\r" else " "
    word = word.replace("\N{MINUS SIGN}", "-")
    is_name = not word.isascii() and all(
        unicodedata.category(letter)[0] in "LMN" or letter in "_-\u200c\u200d" for letter in word
    )
    return f'"{word}"' if is_name else word


def _explain(text: str, source: str, error: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", error)
    if not place:
        return f"{source} is not valid TOML: {error}. It may be cut short, or lack a bracket."
    line = text.split("\n")[int(place[1]) - 1].strip()
    code = line.partition("#")[0]
    if "overwrite" in error or "twice" in error:
        remedy = "Give each key and each table once."
    elif re.search("[\u2018\u2019\u201c\u201d\u201e]", code):
        remedy = 'Use straight quotes (").'
    elif re.search(r"=\s*[-+]?\d+,\d", code):
        remedy = "Write numbers with a decimal point and no separators."
    elif re.search(r"[\s\[=,-]\.\d|\d\.(\D|$)", code):
        remedy = "Write a digit on both sides of a decimal point."
    elif re.search(r"\d\s*([kMG]?Hz|[mc]?m|[mnpu]?s|deg|dB|°)(\W|$)", code):
        remedy = "Write the bare number, in the unit that ends the key's name."
    elif "\\" in code:
        remedy = "Put a path with backslashes in single quotes."
    else:
        remedy = 'Lines read key = 1.5, key = "text", key = [1, 2, 3] or [table.name].'
    cause = error.replace(place[0], "")
    return f"{source}, line {place[1]}, is not valid TOML ({cause}): {line[:80]!r}. {remedy}"


def _decode_legacy(text: str, source: str, link_names: Collection[str]) -> str:
    data = text.encode("utf-8", "surrogateescape")
    if declared := _DECLARATION.match(text):
        try:
            return data.decode(declared[1])
        except (LookupError, UnicodeError):
            raise InputError(
                f"{source} declares the encoding {declared[1]}, and is not in it. Save it as UTF-8."
            ) from None
    if not undecoded(_without_comments(text)):
        return text.encode("utf-8", "replace").decode()

    links = unicodedata.normalize("NFC", "\n".join(link_names))
    for page in CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            words = _foreign_words(data.decode(page))
            if words and all(unicodedata.normalize("NFC", word) in links for word in words):
                return data.decode(page)
    text = data.decode("cp1252", "replace")
    logging.getLogger(__name__).warning(
        "%s is not UTF-8. Read as Windows-1252, it has: %s. If that is garbled, save it as UTF-8 "
        "or name its code page on the first line, as in '# coding: cp1251'.",
        source,
        ", ".join(_foreign_words(text)[:5]),
    )
    return text


def _without_comments(text: str) -> str:
    return _TOKEN.sub(lambda token: "" if token[0].startswith("#") else token[0], text)


def _foreign_words(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"[^\x00-\x7f]+", _without_comments(text))))
