"""Finds the encoding of a text file."""

import codecs
import contextlib
import gzip
import pathlib
import re
import warnings
import zlib
from collections.abc import Iterator
from typing import BinaryIO, cast

import charset_normalizer

_BLOCK, _GZIP = 2**20, b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a packed workbook or ZIP archive",
    b"PAR1": "a packed Parquet file",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    _GZIP: "compressed twice",
    b"%PDF": "a PDF document",
}
_WINDOWS = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]


@contextlib.contextmanager
def opened(path: pathlib.Path) -> Iterator[BinaryIO]:
    """The file's bytes, unpacked if it is compressed with gzip."""
    with path.open("rb") as file:
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == _GZIP else file
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(
                f"{path.name} is damaged or cut short ({error}). Copy it again."
            ) from error


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _foreign_cells(path: pathlib.Path) -> list[bytes]:
    """Some cells that are not UTF-8. A file that mixes encodings would split a series in two."""
    had_accents, lines = False, 0
    with opened(path) as file:
        while block := file.read(_BLOCK) + file.readline():
            if not _is_utf8(block):
                cells = [x for x in re.split(rb"[,;\t\r\n]", block) if not x.isascii()]
                foreign = [*dict.fromkeys(x for x in cells if not _is_utf8(x))]
                # A few words of a code page are valid UTF-8 by chance.
                if had_accents or 2 * len(foreign) <= len(set(cells)):
                    line = 1 + lines + block[: block.index(foreign[0])].count(b"\n")
                    raise ValueError(
                        f"{path.name}, line {line}: {foreign[0][:40]!r} is not UTF-8, though other "
                        'text is. Save the whole file as UTF-8, or pass encoding="NAME".'
                    )
                return foreign[:200]
            had_accents, lines = had_accents or not block.isascii(), lines + block.count(b"\n")
    return []


def _code_page(path: pathlib.Path, words: list[bytes]) -> str:
    """Western European, unless that gives nonsense. The file cannot say, so the user is told."""
    text = b" ".join(words)
    chosen = "cp1252"
    # Western text has a few accents among plain letters; other scripts have few plain letters.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", text)))
    is_western = 2 * in_runs < sum(byte > 127 for byte in text)
    if not is_western or "\ufffd" in text.decode(chosen, "replace"):
        best = charset_normalizer.from_bytes(text, cp_isolation=_WINDOWS).best()
        chosen = chosen if best is None else best.encoding
    warnings.warn(
        f"{path.name} is not UTF-8, and was read as {chosen}, which gives "
        f'{words[0].decode(chosen, "replace")[:40]!r}. If that is wrong, pass encoding="NAME".',
        stacklevel=2,
    )
    return chosen


def find_encoding(path: pathlib.Path, given: str | None) -> str:
    """A byte-order mark decides; then the user; then the bytes."""
    with opened(path) as file:
        head = file.read(4096)
    if kind := next((kind for mark, kind in _NOT_TEXT.items() if head.startswith(mark)), None):
        raise ValueError(f"{path.name} is {kind}. Save or unpack it as CSV, .xlsx or Parquet.")
    if found := next((name for mark, name in _MARKS.items() if head.startswith(mark)), given):
        return found
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if 4 * min(even, odd) > max(even, odd) or 8 * max(even, odd) < len(head):
            raise ValueError(
                f"{path.name} holds NUL bytes, so it is neither text nor Parquet. Save it again."
            )
        return "utf-16-be" if even > odd else "utf-16-le"
    cells = _foreign_cells(path)
    return _code_page(path, cells) if cells else "utf-8"
