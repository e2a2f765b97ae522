"""Mapping the labels of kinds to codes: 1 (original) and 0 (repost), or one for each of many."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxclem.data.log import USUAL_KINDS
from jaxclem.data.reading.names import KIND_OF_REPOSTS, plain
from jaxclem.data.reading.options import ReadOptions
from jaxclem.errors import InputError, warn
from jaxclem.wording import first_few

_TRUE = ("1 true t yes y wahr vrai verdadero vero 是").split()
_FALSE = ("0 false f no n falsch faux falso 否").split()
_ORIGINAL = ("original originals post tweet toot status create buy b bid").split()
_REPOST = (
    "repost reposts retweet retweeted rt reblog boost share reshare announce sell s ask"
).split()


OTHER = "(other)"  # the rarest kinds together
NO_KIND = "(none)"


class KindMap(NamedTuple):
    codes: Mapping[str, int] = {}  # by `normal` label; empty if there is no kind column
    shown: tuple[str, ...] = USUAL_KINDS  # the label of each code

    @staticmethod
    def of(labels: Sequence[str]) -> "KindMap":
        return KindMap({normal(label): at for at, label in enumerate(labels)}, tuple(labels))

    @property
    def one_kind(self) -> bool:
        return all(code == 1 for code in self.codes.values())


def normal(label: Any) -> str:
    text = unicodedata.normalize("NFKC", str(label)).strip().lower()
    return text[0] if text in ("0.0", "1.0", "0,0", "1,0", "0.00", "1.00", "0,00", "1,00") else text


def truth(label: str) -> bool:
    return normal(label) in _TRUE


def _usual_kind(label: str, column: str) -> int | None:
    if label in _TRUE or label in _FALSE:
        return int((label in _TRUE) != (plain(column) in KIND_OF_REPOSTS))
    return 1 if label in _ORIGINAL else 0 if label in _REPOST else None


def _listed(labels: Sequence[str]) -> str:
    return first_few([repr(label[:30]) for label in labels], 12)


def map_kinds(
    counts: Mapping[str, int], column: str, options: ReadOptions, source: str, notes: list[str]
) -> KindMap:
    """From the number of events with each spelling. The order of the rows does not matter."""
    totals = Counter[str]()
    spelled = dict[str, str]()
    passive = set(map(normal, options.passive))  # they are no events of a model
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        if normal(label) in passive:
            continue
        totals[normal(label)] += counts[label]
        spelled.setdefault(normal(label), label)
    numbered = all(label.isdecimal() for label in totals)
    labels = sorted(totals, key=int if numbered else str)  # type: ignore[arg-type]
    if isinstance(options.original, KindMap):
        return _as_before(labels, column, options.original, source, options.every_row)
    if not labels:
        return KindMap()
    if len(labels) > 2 and options.original is None:
        for label in (label for label in labels if totals[label] == 1 and not numbered):
            if any(
                o != label and o.startswith(label)
                for o in labels
                if _usual_kind(o, column) is not None
            ):
                raise _cut_short(source, label)
        return _many(labels, totals, spelled, options.max_kinds, notes)
    codes = _two(labels, column, options.original, source)
    return KindMap(codes, shown_of_two(codes, spelled))


def shown_of_two(codes: Mapping[str, int], spelled: Mapping[str, str]) -> tuple[str, str]:
    spellings = [
        [spelled.get(k, k) for k in codes if codes[k] == code and k not in _TRUE + _FALSE]
        for code in (0, 1)
    ]
    shown = [" or ".join(names) if 0 < len(names) < 4 else "" for names in spellings]
    others = "other" if shown[1] and shown[1] != USUAL_KINDS[1] else USUAL_KINDS[0]
    return shown[0] or others, shown[1] or USUAL_KINDS[1]


def _cut_short(source: str, label: str) -> InputError:
    return InputError(f"{source}: the kind {label!r} looks cut short. Mend it, or pass --original.")


def _as_before(
    labels: list[str], column: str, earlier: KindMap, source: str, lenient: bool
) -> KindMap:
    many = len(earlier.shown) > 2
    codes = dict(earlier.codes)
    if many and not any(map(str.isdecimal, codes)):  # a number is then a position among the labels
        codes |= {str(code): code for code in range(len(earlier.shown))}
    for label in (label for label in labels if label not in codes):
        if (code := codes.get(OTHER) if many else _usual_kind(label, column)) is None and lenient:
            code = len(earlier.shown) - 1
            warn(f"The population has no kind {label!r}, so it counts as {earlier.shown[code]!r}.")
        elif code is None:
            wanted = _listed(earlier.shown) if many else "1 and 0"
            raise InputError(
                f"{source}: the kinds {_listed(labels)} are not those of the fit. Use {wanted}."
            )
        codes[label] = code
    return earlier._replace(codes=codes)


def _many(
    labels: list[str], totals: Counter[str], spelled: dict[str, str], most: int, notes: list[str]
) -> KindMap:
    kept = [label for label in labels if label != OTHER]
    if len(labels) > most:
        ranked = sorted(kept, key=lambda label: -totals[label])
        # Kinds that are equally rare go together, so that their names do not decide.
        common = [label for label in ranked if totals[label] > totals[ranked[most - 1]]]
        kept = [
            label for label in kept if label in (common if len(common) > 1 else ranked[: most - 1])
        ]
        events = sum(totals.values()) - sum(totals[label] for label in kept)
        notes.append(
            f"the {len(labels) - len(kept):,} rarest kinds ({events:,} events) are joined as "
            f"{OTHER}; --max-kinds keeps more"
        )
    names = [spelled[label] for label in kept]
    kinds = KindMap.of([*names, OTHER] if len(kept) < len(labels) else names)
    return kinds._replace(codes={**dict.fromkeys(labels, len(kept)), **kinds.codes})


def _two(labels: list[str], column: str, original: Any, source: str) -> dict[str, int]:
    listed = _listed(labels)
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
    unknown = [label for label, kind in kinds.items() if kind is None]
    if (
        len(labels) == 2
        and unknown
        and labels[1].startswith(labels[0])
        and kinds[labels[1]] is not None
    ):
        raise _cut_short(source, labels[0])
    if len(labels) == 2 and not unknown and len(set(kinds.values())) == 1:
        raise InputError(
            f"{source}: the kinds {listed} could mean the same. Name the originals with --original."
        )
    for label in unknown:
        kinds[label] = 0 if 1 in kinds.values() else 1
    return kinds  # type: ignore[return-value]
