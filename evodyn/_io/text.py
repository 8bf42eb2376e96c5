"""Users' files as text, their names, and their numbers."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError

MAX_BYTES = 64 * 2**20
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_MARKS = [(mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)]
_MARKS += [(mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)]
_MARKS += [(codecs.BOM_UTF8, "utf-8-sig")]


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    return content


def decode(path: Path, content: bytes) -> tuple[str, list[str]]:
    """Give the text, and a note if its encoding had to be assumed."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            damaged = f"{path} is marked as {encoding}, but is damaged or cut short."
            raise InputError(damaged) from None
        text = content.decode("cp1252", errors="replace")
        notes = [f"{path} is not UTF-8, and was read as Windows-1252. Only labels can be affected."]
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not text. Save it as CSV, TSV, xlsx, TOML or JSON.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


def tidy(text: str) -> str:
    """Remove the invisible characters and typographic signs that editors put in."""
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", text)
    text = text.replace("\u2212", "-").replace("\u221e", "inf")
    return re.sub(r"\s+", " ", text).strip()


def matching_names(written: str, known: Sequence[str]) -> list[str]:
    """Give the known names that it may mean. Case is ignored only if nothing matches with it."""

    def plain(name: str) -> str:
        return re.sub(r"[ ._-]+", "", unicodedata.normalize("NFKC", tidy(name)))

    for reduce in (tidy, plain, lambda name: plain(name).casefold()):
        if found := [name for name in known if reduce(name) == reduce(written)]:
            return found
    return []
