"""Chat transcripts, such as WhatsApp's: a time and a sender open each message."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxclem.data.reading.looks import Look, look_of
from jaxclem.data.reading.table import Table

_OPENING = re.compile(
    r"\u200e?(?:\[([^\]]{10,32})\] |(\d[^-\[]{9,31}|\d[\d-]{7,9},? [^-]{4,14}) - )"
)
_SENDER = re.compile(r"([^:]{1,80}): ")


def _time(line: str) -> tuple[str, int] | None:
    match = _OPENING.match(line)
    time = match and (match[1] or match[2])
    return (time, match.end()) if match and time and look_of(time) is Look.MOMENT else None


def is_chat(data: bytes) -> bool:
    if not re.match(rb"\s*(\xe2\x80\x8e)?\[?\d", data):
        return False
    lines = data[: 1 << 14].decode(errors="ignore").strip().splitlines()
    opened = [(line, opening[1]) for line in lines[:50] if (opening := _time(line))]
    return bool(lines and _time(lines[0])) and any(_SENDER.match(line, end) for line, end in opened)


def read_chat(name: str, data: bytes) -> Table:
    rows = []
    own: dict[str, list] = {"time": [], "user": [], "text": []}
    passed = Counter[str]()
    for number, line in enumerate(re.split(r"\r\n?|\n", data.decode().rstrip()), 1):
        if (opening := _time(line)) is None:
            passed["line(s) that continue a message"] += 1
            if own["text"]:
                own["text"][-1] += f"\n{line}"
            continue
        sender = _SENDER.match(line, opening[1])
        passed["notice(s) without a sender"] += sender is None
        rows.append(number)
        own["time"].append(opening[0])
        own["user"].append(sender and sender[1].strip("\u200e\u202a\u202c"))
        own["text"].append(line[sender.end() if sender else opening[1] :])
    whole = Table(
        name, "chat", list(own), list(own.values()), np.array(rows), "line", passed=passed
    )
    return replace(whole, own=whole.cells).keep(np.flatnonzero(list(map(bool, own["user"]))))
