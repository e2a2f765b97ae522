"""The `jaxclem` command. Heavy imports wait until the arguments are known to be good."""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from jaxclem.cli import streams
from jaxclem.cli.arguments import build_parser
from jaxclem.errors import InputError, JaxclemWarning, noting_warnings
from jaxclem.wording import printable

_INTERRUPTED = 130


def _run(arguments: Namespace) -> None:
    def show(message: Warning | str, category: type[Warning], *details: object) -> None:
        print(f"warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings(), noting_warnings():
        warnings.simplefilter("default", JaxclemWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        from jaxclem.cli import commands

        getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()


def _exit_code(arguments: Namespace) -> int:
    def complain(message: str, code: int) -> int:
        print(f"jaxclem: {printable(message)}", file=sys.stderr)
        return code

    try:
        _run(arguments)
    except InputError as error:
        return complain(str(error), 2)
    except MemoryError:
        return complain("out of memory. Split the input, or use --scheduler on Parquet files.", 1)
    except KeyboardInterrupt:
        return complain("interrupted. With --out, the same command resumes.", _INTERRUPTED)
    except BrokenPipeError:  # the reader, such as head, has all it wants
        streams.silence(sys.stdout)
    except OSError as error:
        streams.silence(sys.stdout)
        return complain(
            f"cannot write {error.filename or 'the output'}: {error.strerror or error}.", 1
        )
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # importing makes many objects and no garbage, and sweeping them is slow
        gc.set_threshold(200_000)
    with streams.prepared():
        code = _exit_code(build_parser().parse_args(argv))
    if code == _INTERRUPTED and argv is None:
        os._exit(code)  # Python would wait for threads that are compiling, which cannot be stopped
    if argv is None:
        gc.freeze()  # nor need they be swept on the way out
    return code
