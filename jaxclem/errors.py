"""The one error and the one warning that jaxclem raises on purpose."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message says what to change."""


class JaxclemWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, JaxclemWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Warnings should point at the user's line, however deep they arise."""
    import inspect

    package, depth, frame = str(Path(__file__).parent), 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        depth, frame = depth + 1, frame.f_back
    return depth


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        close = difflib.get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{name}={value!r} is not one of {', '.join(known)}.{hint}")


def check_number(name: str, value: Any, *, zero: bool = False) -> None:
    """Require a finite number above zero, or at it if `zero`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and (value > 0 or (zero and value == 0))):
        wanted = "zero or more" if zero else "above zero"
        raise InputError(f"{name} is {value!r}; give a finite number {wanted}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number, at least {least}.")


def check_level(level: float) -> None:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level is {level!r}; give a share between 0 and 1, such as 0.95.")
