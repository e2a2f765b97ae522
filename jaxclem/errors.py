"""The one error and the one warning that jaxclem raises on purpose."""

import contextlib
import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import cast

_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message says what to change."""


class JaxclemWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


@contextlib.contextmanager
def noting_warnings() -> Iterator[None]:
    """Within the block, `noted_warnings` has all that were given so far."""
    token = _noted.set([])
    try:
        yield
    finally:
        _noted.reset(token)


def noted_warnings() -> tuple[str, ...]:
    return tuple(_noted.get() or ())


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within the block, warnings go into this list, for whoever can pass them on."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    if (held := _held.get()) is not None:
        held.append(message)
        return
    if (noted := _noted.get()) is not None and message not in noted:
        noted.append(message)
    warnings.warn(message, JaxclemWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Warnings should point at the user's line, however deep they arise."""
    import inspect

    package = str(Path(__file__).parent)
    depth = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        depth = depth + 1
        frame = frame.f_back
    return depth


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{name}={value!r} is not one of {', '.join(known)}.{hint}")


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    """Require a finite number above zero, or at it if `zero`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(cast(float, value)) if real else math.nan
    if not (math.isfinite(number) and (number > 0 or (zero and number == 0))):
        wanted = "zero or more" if zero else "above zero"
        raise InputError(f"{name} is {value!r}; give a finite number {wanted}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number, at least {least}.")


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level is {level!r}; give a share between 0 and 1, such as 0.95.")
