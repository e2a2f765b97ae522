"""Rows that repeat an event, as crawlers write when they overlap."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxclem.data.log import Log
from jaxclem.data.reading.gather import Gathered
from jaxclem.data.reading.table import as_strings
from jaxclem.errors import InputError

DUPLICATES = "row(s) with duplicate ids dropped"
_UNIQUE_LENGTH = 10  # characters; a code this long names one event, whatever else differs


def duplicates(gathered: Gathered, log: Log, good: np.ndarray) -> np.ndarray:
    """Rows that repeat an earlier one's id, user, time and kind, and do not differ from it.

    Counts, such as likes, may differ between two crawls, unless the id also recurs at other times.
    """
    repeated = np.zeros(len(log.time), bool)
    ids = as_strings(gathered.columns["id"])
    usable = good & ~pc.match_substring_regex(ids, r"^$|\d[eE]\+\d").to_numpy(zero_copy_only=False)
    codes = pc.dictionary_encode(ids).indices.to_numpy()
    rows = np.flatnonzero(usable & (np.bincount(codes)[codes] > 1))
    keys = pd.DataFrame(
        {"id": codes[rows], "user": log.user[rows], "time": log.time[rows], "kind": log.kind[rows]}
    )
    recurs = keys.duplicated(["id", "user"]).sum() - keys.duplicated().sum()
    if recurs > 0.5 * usable.sum():  # it names people or topics, not events
        if "user" not in gathered.columns and keys["id"].nunique() > 1:
            name = gathered.names["id"]
            raise InputError(
                f"{gathered.tables[0].source}: values of {name!r} repeat. If they are users, pass "
                f"--user {name}; if all events are one person's, pass --user none."
            )
        return repeated
    twins = keys.duplicated(keep=False).to_numpy()
    rows = rows[twins]
    keys = keys[twins].reset_index(drop=True)
    is_type = recurs > 0.01 * usable.sum()
    if rows.size and (is_type or pc.min(pc.utf8_length(ids.take(rows))).as_py() < _UNIQUE_LENGTH):
        cells = gathered.cells_at(rows).fillna("")
        counts = cells.apply(lambda text: text.str.fullmatch(r"[\d.,-]*").all()) & (not is_type)
        keys = keys.join(cells.loc[:, ~counts].add_prefix(" "))
    repeated[rows[keys.duplicated().to_numpy()]] = True
    return repeated
