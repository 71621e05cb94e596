"""From the bytes of a table to its text."""

import contextlib
import re

import charset_normalizer

# What spreadsheets save in, other than UTF-8 and Windows-1252. The first wins a tie.
_ENCODINGS = ["cp1251", "cp1253", "gb18030", "cp932", "cp949", "cp950"]
_ENCODINGS += ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# It starts with three bytes beyond ASCII, or is two letters, as no Western word or unit does.
_TELLING_WORD = re.compile(rb"(?<![\w\x80-\xff])(?:[\x80-\xff]{3}[^\s,;]*|[\xc0-\xff]{2}(?!\w))")
_TELLING_WORDS = 200


def decoded(contents: bytes) -> str:
    return contents.decode(_encoding(contents), "replace").replace("\ufeff", "")


def _encoding(contents: bytes) -> str:
    """The library judges prose. Given a whole table, it takes "T [°C]" for Chinese."""
    if b"\0" not in contents:
        with contextlib.suppress(UnicodeDecodeError):
            contents.decode()
            return "utf_8"
        if not (contents := b" ".join(_TELLING_WORD.findall(contents)[:_TELLING_WORDS])):
            return "cp1252"
    matches = charset_normalizer.from_bytes(contents, cp_isolation=_ENCODINGS)
    mess = {
        name: round(match.chaos, 1) for match in matches for name in match.could_be_from_charset
    }
    if not mess:
        raise ValueError("it is a binary file, or in an unknown encoding. Save it as CSV in UTF-8.")
    return min(mess, key=lambda name: (mess[name], _ENCODINGS.index(name)))
