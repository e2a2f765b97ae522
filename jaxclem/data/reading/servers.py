"""Web servers' common and combined logs. Each address is a user."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.table import Table

_QUOTED = r'"(?P<{}>(?:[^"\\]|\\.)*)"'
_LINE = (
    r"^(?:\S+:\d+ |\S+\.[a-z]+ )?(?P<ip>[^\s,]+)(?:, \S+)* \S+ (?P<login>\S+) "
    r"\[(?P<time>\d\d/[A-Z][a-z]{2}/\d{4}:[\d:.]+ [+-]\d{4})\] "
    + _QUOTED.format("request")
    + r" (?P<status>\S+) (?P<bytes>\S+)"
    + rf"(?: {_QUOTED.format('referrer')} {_QUOTED.format('agent')})?"
)
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()


def is_server_log(data: bytes) -> bool:
    lines = data[: 1 << 14].decode(errors="ignore").splitlines()[:5]
    return 2 * sum(bool(re.match(_LINE, line)) for line in lines) >= max(len(lines), 1)


def read_server_log(name: str, data: bytes) -> Table:
    lines = pc.split_pattern(pa.array([data.rstrip()], pa.large_string()), "\n").flatten()
    rows = np.flatnonzero(pc.match_substring_regex(lines, r"\S").to_numpy(zero_copy_only=False))
    fields = pc.extract_regex(lines.take(rows), _LINE)
    columns = dict(zip((field.name for field in fields.type), fields.flatten(), strict=True))
    time = pc.replace_substring_regex(
        columns["time"], r"(..)/(...)/(....):(\S+) (...)(..)", r"\3-\2-\1T\4\5:\6"
    )
    for number, month in enumerate(_MONTHS, 1):
        time = pc.replace_substring(time, month, f"{number:02d}")
    columns["time"] = time
    damaged = np.flatnonzero(fields.is_null().to_numpy(zero_copy_only=False)).tolist()
    faults = dict.fromkeys(damaged, "it is not a line of the common or the combined format")
    return Table(
        name, "server log", list(columns), list(columns.values()), rows + 1, "line", faults
    )
