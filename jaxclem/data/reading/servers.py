"""Web servers' logs: the common and combined formats, and the W3C's. Each address is a user."""

import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.reading.cells import Cells
from jaxclem.data.reading.table import Table

_QUOTED = r'"(?P<{}>(?:[^"\\]|\\.)*)"'
_LINE = (
    r"^(?:(?P<host>\S+:\d+|\S+\.[a-z]+) )?(?P<ip>[^\s,-][^\s,]*)(?:, (?P<via>(?:\S+, )*\S+))? "
    r"(?P<ident>\S+) (?P<login>.+?) "
    r"\[(?P<time>\d\d/[A-Z][a-z]{2}/\d{4}:[\d:.]+ [+-]\d{4})\] "
    + _QUOTED.format("request")
    + r" (?P<status>\S+) (?P<bytes>\S+)"
    + rf"(?: {_QUOTED.format('referrer')} {_QUOTED.format('agent')})? ?(?P<rest>[^\r]*)"
)
_SELDOM_USED = ("host", "via", "ident", "rest")
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
_W3C_FIELDS = re.compile(rb"(?:#.*\n)*#Fields:")


def is_server_log(data: bytes) -> bool:
    lines = data[: 1 << 14].decode(errors="ignore").splitlines()[:5]
    return 2 * sum(bool(re.match(_LINE, line)) for line in lines) >= max(len(lines), 1)


def read_server_log(name: str, data: bytes) -> Table:
    lines = pc.split_pattern(pa.array([data.rstrip()], pa.large_string()), "\n").flatten()
    rows = np.flatnonzero(pc.match_substring_regex(lines, r"\S").to_numpy(zero_copy_only=False))
    lines = lines.take(rows)
    fields = pc.extract_regex(lines, _LINE)
    columns = dict(zip((field.name for field in fields.type), fields.flatten(), strict=True))
    time = pc.replace_substring_regex(
        columns["time"], r"(..)/(...)/(....):(\S+) (...)(..)", r"\3-\2-\1T\4\5:\6"
    )
    for number, month in enumerate(_MONTHS, 1):
        time = pc.replace_substring(time, month, f"{number:02d}")
    columns |= {"time": time, "rest": pc.coalesce(columns["rest"], lines)}
    for extra in _SELDOM_USED:
        column = columns.pop(extra)
        if pc.any(pc.match_substring_regex(column, r"[^-]")).as_py():
            columns[extra] = column
    damaged = np.flatnonzero(fields.is_null().to_numpy(zero_copy_only=False)).tolist()
    faults = dict.fromkeys(damaged, "it is not a line of the common or the combined format")
    return Table(
        name, "server log", list(columns), list(columns.values()), rows + 1, "line", faults
    )


def is_w3c_log(data: bytes) -> bool:
    return bool(_W3C_FIELDS.match(data[: 1 << 14]))


def read_w3c_log(name: str, data: bytes) -> Table:
    """Each `#Fields` line names the cells of the lines after it. The times are UTC."""
    names, records, rows, faults = list[str](), list[dict[str, str]](), list[int](), {}
    for number, line in enumerate(data.decode().split("\n"), 1):
        if line.startswith("#Fields:"):
            names = line.split()[1:]
        elif (line := line.strip()) and not line.startswith("#"):
            cells = line.split("\t") if "\t" in line else re.findall(r'"(?:[^"]|"")*"|\S+', line)
            if len(cells) != len(names):
                faults[len(rows)] = f"it has {len(cells)} fields but #Fields has {len(names)}"
            records.append(dict(zip(names, cells, strict=False)))
            rows.append(number)
    names = list(dict.fromkeys([*(key for record in records for key in record), *names]))
    own = {n: pa.array([record.get(n) for record in records], pa.large_string()) for n in names}
    columns = dict(own)
    if {"date", "time"} <= own.keys():
        columns["time"] = [f"{record.get('date')}T{record.get('time')}Z" for record in records]
        del columns["date"]
    return Table(
        name,
        "W3C log",
        list(columns),
        list(columns.values()),
        np.array(rows, int),
        "line",
        faults,
        own=partial(Cells, pa.table(own), untyped=True),
        usual_user="c-ip" if "c-ip" in own else None,
    )
