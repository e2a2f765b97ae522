"""The encoding of a text file."""

import codecs
import re

import charset_normalizer

from jaxclem.data.reading.options import ReadOptions
from jaxclem.data.reading.sources import Source
from jaxclem.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = "cp1251 gb18030 cp932 big5 cp949 cp1252 cp1250 cp1253 cp1254 cp1255 cp1256".split()
_SAMPLE = 1 << 18


def _guess_encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether that is certain."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, True
    even = data[0:400:2].count(0)
    odd = data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be", True
    try:
        data.isascii() or data.decode()
        return "utf-8", True
    except UnicodeDecodeError as error:
        sample = data[data.rfind(b"\n", 0, error.start) + 1 :][:_SAMPLE]
    readable = data[:_SAMPLE].decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", readable)) > 2 * readable.count("\ufffd"):
        return "utf-8", True  # with some bytes damaged, which no other encoding would mend
    if any(name.encode("gb18030") in data[:_SAMPLE] for name in ("完整日期", "发布时间")):
        return "gb18030", True
    # Accents come one or two at a time. On so little, a detector picks exotic code pages.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.6 * len(runs):
        mac = any(byte in sample for byte in b"\x81\x8d\x8f\x90\x9d")
        return "mac-roman" if mac else "cp1252", False
    lines = sample[: sample.rfind(b"\n") + 1] or sample
    matches = charset_normalizer.from_bytes(lines, cp_isolation=_CODE_PAGES)
    orderly = [match for match in matches if match.chaos < 0.1]
    likely = {name for match in orderly for name in match.could_be_from_charset}
    best = matches.best()
    if best and best.coherence > 0.3:  # it has recognised a language
        return best.encoding, False
    return next(
        (name for name in _CODE_PAGES if name in likely), best.encoding if best else "latin-1"
    ), False


def as_utf8(source: Source, options: ReadOptions, notes: list[str]) -> bytes:
    data = source.data
    encoding, certain = (options.encoding, True) if options.encoding else _guess_encoding(data)
    try:
        if encoding != "utf-8" or not data.isascii():
            data = data.decode(encoding).encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Mend it, or pass --encoding."
        raise InputError(
            f"{source.name}, line {line}: this is not valid {encoding}. {remedy}"
        ) from None
    if not certain:
        notes.append(f"encoding guessed as {encoding}; if names look wrong, pass --encoding")
    if b"\0" in data and (b"\0\0" in data or data.count(b"\0") > 1 + len(data) // 10_000):
        raise InputError(f"{source.name} is damaged or not text. Give CSV, JSON, xlsx or Parquet.")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
