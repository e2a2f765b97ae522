"""Mapping the labels of kinds to 1 (original) and 0 (repost)."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from jaxclem.errors import InputError
from jaxclem.reading.columns import KIND_OF_REPOSTS, plain

_TRUE = ("1 true t yes y wahr vrai verdadero vero 是").split()
_FALSE = ("0 false f no n falsch faux falso 否").split()
_ORIGINAL = ("original originals post tweet toot status create buy b bid").split()
_REPOST = (
    "repost reposts retweet retweeted rt reblog boost share reshare announce sell s ask"
).split()


def normal(label: Any) -> str:
    text = unicodedata.normalize("NFKC", str(label)).strip().lower()
    return text[0] if text in ("0.0", "1.0", "0,0", "1,0", "0.00", "1.00", "0,00", "1,00") else text


def truth(label: str) -> bool:
    return normal(label) in _TRUE


def _usual_kind(label: str, column: str) -> int | None:
    if label in _TRUE or label in _FALSE:
        return int((label in _TRUE) != (plain(column) in KIND_OF_REPOSTS))
    return 1 if label in _ORIGINAL else 0 if label in _REPOST else None


def map_kinds(labels: Iterable[str], column: str, original: Any, source: str) -> Mapping[str, int]:
    """By `normal` label. The result does not depend on the order of the rows."""
    labels = sorted({normal(label) for label in labels})
    listed = ", ".join(repr(label[:30]) for label in labels[:12]) + ", …" * (len(labels) > 12)
    if isinstance(original, Mapping):  # decided earlier, on more data
        kinds = {label: original.get(label, _usual_kind(label, column)) for label in labels}
        if None in kinds.values():
            raise InputError(f"{source}: the kinds {listed} are not those of the fit. Use 1 and 0.")
        return kinds
    if original is not None:
        wanted = list(original) if isinstance(original, list | tuple | set) else [original]
        wanted = [
            normal(part)
            for value in wanted
            for part in ([value] if normal(value) in labels else str(value).split(","))
        ]
        if absent := [label for label in wanted if label not in labels]:
            raise InputError(
                f"{source}: no kind is {absent[0]!r}. Give --original one of {listed}."
            )
        return {label: int(label in wanted) for label in labels}
    kinds = {label: _usual_kind(label, column) for label in labels}
    if len(labels) > 2:
        raise InputError(
            f"{source}: column {column!r} has {len(labels)} kinds ({listed}), and the model has "
            "two. "
            "Name the originals with --original; the rest become reposts."
        )
    unknown = [label for label, kind in kinds.items() if kind is None]
    if (
        len(labels) == 2
        and unknown
        and labels[1].startswith(labels[0])
        and kinds[labels[1]] is not None
    ):
        raise InputError(
            f"{source}: the kind {labels[0]!r} looks cut short. Mend it, or pass --original."
        )
    if len(labels) == 2 and not unknown and len(set(kinds.values())) == 1:
        raise InputError(
            f"{source}: the kinds {listed} could mean the same. Name the originals with --original."
        )
    for label in unknown:
        kinds[label] = 0 if 1 in kinds.values() else 1
    return kinds  # type: ignore[return-value]
