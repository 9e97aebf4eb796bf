"""Text files as people save them: any Unicode form or Windows code page, gzipped or not."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path

from feederscope.errors import InputError
from feederscope.files.conventions import Conventions, setting

LONGEST_LINE = 4_000_000
LONGEST_TEXT = 64_000_000
"""In characters. The second bounds only the files that are read whole."""

_END_OF_FILE = "\x1a"
"""Which DOS put there, and `copy` still does."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"PAR1": "a Parquet file",
}
_WINDOWS_1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(0x80, 0x100)}
"""From the surrogates that stand for undecodable bytes."""
# Western text has accents here and there. Other code pages show as whole words of high bytes, as
# signs that nobody types, or as a sign in the middle of a word.
_FOREIGN_WORD = re.compile(
    rb"[\x80-\x95\x98-\x9f\xa1-\xff]{4}|[\x82\x83\x88\x98\x9f]"
    rb"|[A-Za-z\xc0-\xff][\x86\x87\x89\xa1\xa3-\xa6\xb3\xb9\xbc-\xbf][a-z\xe0-\xff]"
)


def read_lines(path: Path, any_code_page: bool = False) -> Generator[str, None, None]:
    """Each line of a file, with any line ending made a newline.

    `any_code_page` is for formats in which only comments can hold more than ASCII.
    """
    code_page = Conventions.current().encoding
    try:
        with ExitStack() as files:
            stream = _open(path, files)
            for number, line in enumerate(iter(lambda: stream.readline(LONGEST_LINE), ""), 1):
                if len(line) == LONGEST_LINE or "\0" in line:
                    fault = "a zero byte" if "\0" in line else f"over {LONGEST_LINE:,} characters"
                    raise InputError(f"{path}, line {number}: has {fault}; is it a text file?")
                if line.isascii():
                    yield line.removesuffix(_END_OF_FILE)
                else:
                    yield _decoded(line, f"{path}, line {number}", code_page, any_code_page)
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"{path}: is damaged or cut short ({error})") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def read_text(path: Path, any_code_page: bool = False, longest: int = LONGEST_TEXT) -> str:
    text = io.StringIO()
    for line in read_lines(path, any_code_page):
        text.write(line)
        if text.tell() > longest:
            raise InputError(f"{path}: is longer than the limit of {longest:,} characters")
    return text.getvalue()


def _open(path: Path, files: ExitStack) -> io.TextIOWrapper:
    stream: io.BufferedReader | gzip.GzipFile = files.enter_context(path.open("rb"))
    if stream.peek(2).startswith(b"\x1f\x8b"):
        stream = files.enter_context(gzip.GzipFile(fileobj=stream))
    head = stream.peek(4)[:4]
    if head in _NOT_TEXT:
        raise InputError(f"{path}: is {_NOT_TEXT[head]}, not text; save it as CSV or as plain xlsx")
    encoding = _encoding(head)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    return files.enter_context(io.TextIOWrapper(stream, encoding, errors))


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _is_foreign(line: str) -> bool:
    undecoded = re.sub("[^\0-\x7f\udc80-\udcff]", "e", line)
    return bool(_FOREIGN_WORD.search(undecoded.encode("ascii", "surrogateescape")))


def _decoded(line: str, place: str, code_page: str | None, any_code_page: bool) -> str:
    """Read in the code page the bytes that were not UTF-8, and drop the marks that do not print."""
    text = line.translate(_WINDOWS_1252)
    if text != line:
        if code_page:
            text = line.encode("utf-8", "surrogateescape").decode(code_page, "replace")
        is_wrong = "\ufffd" in text or (not code_page and _is_foreign(line))
        if is_wrong and not any_code_page:
            raise InputError(
                f"{place}: is neither Unicode nor {code_page or 'Windows-1252'}; save it as UTF-8, "
                f"or name its code page as in {setting('encoding', 'cp1251')}"
            )
    return text.replace("\ufeff", "").replace("\u200b", "").removesuffix(_END_OF_FILE)
