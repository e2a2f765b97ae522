"""Whose row each is, where that takes several columns or an anonymous id."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxclem.data.histories import looked_up, tally
from jaxclem.data.log import grouped
from jaxclem.data.reading.looks import NO_USER
from jaxclem.data.reading.table import encoded

NOBODY = {"", "NA", *NO_USER}  # in labels
Encoded = tuple[list[str], np.ndarray]


def _escaped(values: Sequence[str]) -> pa.Array:
    texts = pa.array(["" if value in NOBODY else value for value in values], pa.string())
    return pc.replace_substring_regex(texts, r"[\\|]", r"\\\0")


def joined_name(parts: Sequence[object]) -> str:
    """Return the name of a user who is known by several values, such as `192.0.2.1|Firefox`."""
    return "|".join(_escaped(list(map(str, parts))).to_pylist())


def joined_users(columns: Sequence[pa.Array]) -> pa.Array:
    """Return each row's `joined_name`, or nothing where all its parts are missing."""
    with ThreadPoolExecutor(2) as threads:
        (values, user), *others = threads.map(encoded, columns)
    names = _escaped(values)
    for values, codes in others:
        pairs = pc.dictionary_encode(user.astype(np.int64) * len(values) + codes)
        before, own = np.divmod(pairs.dictionary.to_numpy(), len(values))
        names = pc.binary_join_element_wise(names.take(before), _escaped(values).take(own), "|")
        user = pairs.indices.to_numpy()
    return pa.DictionaryArray.from_arrays(
        user, pc.replace_substring_regex(names, r"^\|+$", ""), safe=False
    )


def with_anonymous(users: Encoded, ids: Encoded, time: np.ndarray, valid: np.ndarray) -> Encoded:
    """Give a row without a user to whom its id is next seen with, else last, else to the id."""
    (names, user), (id_names, own_id) = users, ids
    known = looked_up(np.array([name not in NOBODY for name in names], bool), user)
    has_id = looked_up(np.array([name not in NOBODY for name in id_names], bool), own_id) & valid
    needed = tally(own_id[has_id & ~known], len(id_names)) > 0
    rows = np.flatnonzero(has_id & looked_up(needed, own_id))
    if (np.diff(times := time[rows]) < 0).any():
        rows = rows[np.argsort(times, kind="stable")]
    rows = rows[grouped(own_id[rows])]
    named = rows[known[rows]]
    blank = np.flatnonzero(~known[rows])
    following = blank - np.arange(len(blank))  # the number of named rows before each
    blank = rows[blank]

    user = user.copy()
    user[blank] = len(names) + own_id[blank]
    for neighbour in (following - 1, following) if named.size else ():
        other = named.take(neighbour, mode="clip")
        same = own_id[other] == own_id[blank]
        user[blank[same]] = user[other[same]]
    taken = set(names) - NOBODY  # device 7 is not user 7
    return [*names, *(f"{name} (anonymous)" if name in taken else name for name in id_names)], user
