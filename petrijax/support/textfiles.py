"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
import re
import shutil
import uuid
import warnings
from pathlib import Path

from petrijax.errors import ModelError

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 64 * 2**20  # so that a wrong file is refused before it fills the memory

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: FilePath) -> bytes:
    """A file's content, or a `ModelError` that says why it cannot be had."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        cause = "this is a folder, not a file" if os.path.isdir(path) else error.strerror
        raise ModelError(f"cannot be read: {cause}") from None
    if len(data) > MAX_FILE_BYTES:
        raise ModelError(f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return data


def decode(data: bytes) -> str:
    """Text with Unix line ends, from whichever encoding the bytes show or declare."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:
            continue
        if encoding == "cp1252":
            _check_code_page(data, text)
        return tidy(text)
    raise ModelError("this is a binary file, or text that is damaged; save it as UTF-8")


def _check_code_page(data: bytes, text: str) -> None:
    """Nearly any bytes are valid Windows-1252, so look for signs that they are something else."""
    as_utf8 = data.decode(errors="replace")
    damaged = as_utf8.count("\ufffd")
    sound = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - damaged
    if sound > damaged:
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise ModelError(f"line {line} holds a byte that is not UTF-8, unlike the rest; retype it")
    # Western words mix their accents with plain letters; other scripts misread do not.
    if word := re.search("[\xc0-\xff]{4,}|[ÂÃ][\xa0-\xbf]", text):
        warnings.warn(
            f"the file is not UTF-8, and was read as Windows-1252; if {word[0][:20]!r} is "
            "misspelt, save it as UTF-8",
            stacklevel=3,
        )


def tidy(text: str) -> str:
    """Text with Unix line ends, and without the marks that editors put at its start and end."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return [encoding]
    # UTF-16 without its mark shows in the zero byte beside each ASCII character.
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    # Text in a code page is almost never valid UTF-8, so a stale declaration yields to it.
    return ["utf-8", *_declared_encodings(data), "cp1252"]


def _declared_encodings(data: bytes) -> list[str]:
    """What an XML declaration names, if it can be true of the ASCII that it is written in."""
    found = re.match(rb"""\s*<\?[^>]{,200}?encoding\s*=\s*["']([\w.:-]+)""", data[:1000])
    if found is None:
        return []
    name = found[1].decode()
    try:
        if "<?xml".encode(name) != b"<?xml":
            return []
    except (LookupError, UnicodeError):
        raise ModelError(f"the declared encoding {name!r} is unknown") from None
    # Windows programs declare Latin-1 and write their own superset of it.
    return ["cp1252", name] if codecs.lookup(name).name == "iso8859-1" else [name]


def read_text(path: FilePath) -> str:
    """A text file's content, whichever common encoding it was saved in."""
    return decode(read_bytes(path))


def write_whole(path: FilePath, content: str | bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # a pipe or a device must not be replaced
            return
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"{os.fspath(path)}: cannot be written: {error.strerror}") from None
