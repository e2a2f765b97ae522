"""The types of the public functions' arguments."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import IO, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxclem.files import Location


class ArrowFrame(Protocol):
    """A Polars or Arrow frame."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Moment: TypeAlias = float | str | dt.datetime | dt.date | np.datetime64  # days, or a date
Duration: TypeAlias = float | str | dt.timedelta | np.timedelta64  # days, or text such as "30min"
Zone: TypeAlias = str | dt.tzinfo
MomentByUser: TypeAlias = Moment | Mapping[str, Moment]
ZoneByUser: TypeAlias = Zone | Mapping[str, Zone]
Window: TypeAlias = float | Literal["auto"]
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Frame: TypeAlias = pd.DataFrame | ArrowFrame | Mapping[str, ArrayLike]
Events: TypeAlias = Frame | Location | IO[str] | IO[bytes]
Times: TypeAlias = ArrayLike | Sequence[Moment] | Frame
Labels: TypeAlias = ArrayLike | Sequence[object]
Names: TypeAlias = str | Sequence[str]  # of columns or of kinds
DurationByUser: TypeAlias = Duration | Mapping[Any, Duration]
