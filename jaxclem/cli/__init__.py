"""The `jaxclem` command. Heavy imports wait until the arguments are known to be good."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxclem.cli.arguments import build_parser
from jaxclem.errors import InputError, JaxclemWarning
from jaxclem.wording import printable


def main(argv: Sequence[str] | None = None) -> int:
    arguments, cautions = build_parser().parse_args(argv), list[str]()

    def show(message: Any, *details: Any) -> None:
        cautions.append(str(message))
        print(f"warning: {printable(str(message))}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):  # a user's name must not fail on a narrow code page
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JaxclemWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            from jaxclem.cli import commands

            getattr(commands, arguments.command)(arguments, cautions)
            sys.stdout.flush()
    except InputError as error:
        print(f"jaxclem: {printable(str(error))}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "jaxclem: out of memory. Split the input, or use --scheduler on Parquet files.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("jaxclem: interrupted. With --out, the same command resumes.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as head, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
