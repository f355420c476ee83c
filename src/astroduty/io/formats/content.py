"""A file's bytes and its text, and the limits and guards that every reader shares.

The libraries are handed bytes, never a path, so none can look for a file beside the user's.
"""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

from astroduty.common.errors import InputError
from astroduty.common.files import given_path
from astroduty.common.findings import Finding, report
from astroduty.common.libraries import silenced

SIZE_LIMIT = 512 * 2**20
_BYTES_PER_CELL = 8

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}


def check_size(origin: object, size: float = 0, *, cells: float = 0) -> None:
    """Refuse this many bytes or cells before any room is made for them."""
    if max(size, _BYTES_PER_CELL * cells) > SIZE_LIMIT:
        raise InputError(
            f"{origin}: larger than the limit of {SIZE_LIMIT // 2**20} MiB for this file (after "
            f"decompression), or {SIZE_LIMIT // _BYTES_PER_CELL:,} cells. Split it by source, or "
            "read it yourself and pass the table in Python."
        )


def check_text_size(content: bytes, origin: str) -> None:
    """Refuse text of too many cells, whichever delimiter it turns out to have."""
    if _BYTES_PER_CELL * len(content) > SIZE_LIMIT:
        is_space = np.frombuffer(content, np.uint8) == ord(" ")
        n_gaps = np.count_nonzero(is_space[1:] > is_space[:-1])
        n_delimiters = max(int(n_gaps), *(content.count(mark) for mark in b",;\t|"))
        n_lines = max(content.count(b"\n"), content.count(b"\r"))
        check_size(origin, cells=n_delimiters + n_lines)


def out_of_memory(origin: object) -> InputError:
    return InputError(
        f"{origin}: too large for the memory that is available. Split it by source, or keep only "
        "the rows and columns that are needed."
    )


@contextmanager
def reading(origin: str, kind: str) -> Iterator[None]:
    """Turn a library's many errors into ours, and hide its remarks on units and keywords."""
    try:
        with silenced():
            yield
    except InputError:
        raise
    except MemoryError:
        raise out_of_memory(origin) from None
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{origin}: the {kind} file is damaged or cut short ({cause:.200})."
        ) from None


def open_zip(content: bytes, origin: str) -> zipfile.ZipFile:
    """`zipfile` never unpacks more of a member than its declared size, which is checked here."""
    with reading(origin, "Excel or zip"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(origin, sum(member.file_size for member in archive.infolist()))
    return archive


def scan_xml(content: bytes, origin: str, visit: Callable[[str, dict[str, str]], None]) -> None:
    """Show `visit` each element's name and attributes, and refuse a file that declares entities.

    An entity can stand for another file, or for gigabytes of text. expat itself fetches nothing.
    """

    def refuse(name: str, *_: object) -> None:
        raise InputError(
            f"{origin}: it declares the XML entity '{name:.30}', which could stand for another "
            "file. Save the table again without entities, or as CSV."
        )

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda name, given: visit(name.rpartition(":")[2], given)
    parser.Parse(content, True)


def entries_of(folder: Path, hidden: tuple[str, ...] = (".", "_")) -> list[Path]:
    """What a folder holds, but for names with a `hidden` beginning."""
    with _opening(folder):
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith(hidden))


def read_bytes(path: Path) -> bytes:
    """The content, decompressed if need be."""
    with _opening(path := given_path(path)):
        check_size(path, size := path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(size if path.is_file() and size else SIZE_LIMIT + 1)  # Or a pipe.
    for signature, library in _COMPRESSIONS.items():
        if re.match(signature, content):
            with reading(str(path), "compressed"):
                content = library.open(io.BytesIO(content)).read(SIZE_LIMIT + 1)
    check_size(path, len(content))
    return content


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        is_address = re.match(r"[a-z]\w+:[/\\]", str(path), re.IGNORECASE)
        advice = " astroduty opens no web address: download the file first." * bool(is_address)
        raise InputError(f"{path}: no such file or folder.{advice}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def decode(content: bytes, origin: object, encoding: str | None = None) -> str:
    """Text with every line ending as a newline."""
    unicode = json.detect_encoding(content)  # By a byte-order mark, or by UTF-16's zeros.
    chosen = encoding if encoding and unicode == "utf-8" else unicode
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Try cp1252 or mac_roman.") from None
    except UnicodeError as error:
        letters = re.findall("[^\x00-\x7f]", content.decode(errors="replace"))
        is_mostly_utf8 = len(letters) > 2 * letters.count("\ufffd") and b"\x00" not in content
        if encoding or chosen != "utf-8" or is_mostly_utf8:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{origin}, line {line}: a byte here is not {chosen.upper()}. Mend it, or name "
                "the file's code page with --encoding."
            ) from None
        text = content.decode("cp1252", errors="replace")
        if "\x00" not in text:
            word = re.search(r"[^\s,;]{0,20}[^\x00-\x7f][^\s,;]{0,20}", text)
            report(Finding("guessed-encoding", origin=str(origin), word=word and word[0]))
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(
            f"{origin}, line {line}: a NUL byte. This is damaged text, or binary data in no "
            "format that astroduty reads. Pass the table as CSV, FITS or Parquet."
        )
    # A file joined from several can hold more byte-order marks; DOS ends a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def plain_stem(path: Path) -> str:
    """The file's name without its endings. Dots inside a source's name stay."""
    endings = (
        "gz|bz2|xz|fits?|fts|lc|txt|dat|csv|tsv|tab|ecsv|qdp|json|xlsx?|xml|vot|mrt|asc"
        "|parquet|parq|pq|h5|hdf5?|np[yz]"
    )
    return re.sub(rf"(\.({endings}))+$", "", path.name, flags=re.IGNORECASE) or path.name
