"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

import charset_normalizer

from ..errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1258), 932, 949, 950, 874)), "gb18030"]
# Western text has neither runs of accented letters nor symbols in the middle of words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\x00-\x7f]{5}|[A-Za-z][¡-¬®-³µ¶¸-¿×÷ˆ˜‡‰ƒ„‚†]+[A-Za-z]|[A-Za-z][¡-¬][¡-¿]"
)


def decode(data: bytes, encoding: str | None, file: Path) -> str:
    declared = encoding or _unicode_encoding(data)
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        # Valid multi-byte characters before the bad byte mean damaged UTF-8, not a code page.
        if declared or not data[: error.start].isascii():
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{file} is not valid {declared or 'utf-8'} at line {line}. Pass its encoding to "
                "read_table, as in encoding='cp1252', or save it again as UTF-8."
            ) from None
        text = _legacy(data, file)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise _not_a_table(file)
    return text


def _unicode_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(data: bytes, file: Path) -> str:
    """No file says which code page it is in, so the choice is always announced."""
    if b"\0" in data.rstrip(b"\0"):
        raise _not_a_table(file)
    encoding, text = "cp1252", data.decode("cp1252", errors="replace")
    if "\ufffd" in text or _NOT_WESTERN.search(text):
        words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][^,;\t\r\n]*", data)[:2000])
        best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else ""
        text = data.decode(encoding, errors="replace") if best else "\ufffd"
    if "\ufffd" in text:
        raise InputError(
            f"{file} is not UTF-8, and its code page cannot be told. Pass it to read_table, as in "
            "encoding='cp1250', or save the file again as UTF-8."
        )
    sample = re.findall(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,20}", text)[0]
    warn(
        f"{file} is not UTF-8, and was read as {encoding}, which gives {sample!r}. "
        f"Pass encoding={encoding!r} to read_table to confirm that, or name another encoding."
    )
    return text


def _not_a_table(file: Path) -> InputError:
    return InputError(f"{file} is not a CSV, TSV, Excel or Parquet file. Save it as one of those.")
