"""The command's flags."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from jaxclem import __version__

LAWS = ("hazard", "knots", "gaps", "counts", "waits")
SWITCHES = {
    "threads": "a fast component for threads",
    "excitation": "recent events raise the hazard",
    "weekday": "the hazard varies by weekday",
    "priors": "weak priors on all parameters",
    "sticky": "the opening kind depends on the previous event's",
    "censored": "gaps are known only to the clock's tick",
    "pace": "the hazard's level follows the last few days",
    "saturating": "excitation levels off",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a longer flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxclem: {message}. See {self.prog} --help.\n")


class _Given(argparse.Action):
    """Also records that the flag was typed."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: Any = None) -> None:
        vars(namespace).update({self.dest: value, f"{self.dest}_given": True})


class _Names(argparse.Action):
    """Several names: after one flag, after each its own, or with commas between them."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        names = [name for value in values for name in value.split(",")]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or ()), *names])


def _number_or_word(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError:
            return text

    return parse


def _input_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a table, an export, a folder, or - for standard input"
    )
    add = parser.add_argument_group("reading").add_argument
    add("--tz", metavar="ZONE", help="the users' time zone, such as America/New_York")
    add(
        "--user",
        action="append",
        metavar="COLUMN",
        help="its name or position, or none; or several, with commas",
    )
    add("--time", metavar="COLUMN", help="the time column or its position")
    add("--kind", metavar="COLUMN", help="the kind column or its position, or none")
    add("--original", action="append", metavar="VALUE", help="a kind that counts as an original")
    add("--max-kinds", type=int, default=25, metavar="N", help="the rarest of more are joined (25)")
    add("--unit", help="of plain numbers: days, h, min, s, ms, us, ns or spreadsheet")
    add("--epoch", metavar="DATE", help="from which numbers count, such as 2001 for Apple's")
    add("--written-in", metavar="ZONE", help="of times written without one, if it is not --tz")
    add("--day-first", action="store_true", default=None, help="03/04/2021 is 3 April")
    add("--month-first", dest="day_first", action="store_false", help="03/04/2021 is 4 March")
    add("--year-first", action="store_true", help="17/06/09 is in 2017")
    add("--time-format", metavar="FORMAT", help="for strptime, if the spelling is unusual")
    add("--quotes", action=argparse.BooleanOptionalAction, help="quotation marks enclose cells")
    add("--encoding", help="of a text file, if the guess is wrong")
    add("--sheet", help="of a workbook")
    add(
        "--quoted-reposts",
        action="store_true",
        help="count the Trump archive's hand-quoted retweets",
    )
    add("--skip-bad-rows", action="store_true", help="count unreadable rows and go on")


def _scope_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to fit").add_argument
    add("--start", metavar="DATE", help="or first, for each user's first event")
    add("--end", metavar="DATE", help="exclusive; or last")
    add("--users", metavar="FILE", help="a CSV of user and any of tz, start, end")
    add("--period", type=_number_or_word(float), help="day, week, month, quarter, year, or days")
    add("--min-events", type=int, metavar="N", help="fewest events to fit (30; pooled, 1)")
    add("--pool", action=argparse.BooleanOptionalAction, help="draw users from one population")
    add("--merge-within", metavar="TIME", help="fold threads, such as 60s")
    add("--resolution", metavar="TIME", help="the clock's tick, such as 1s")
    parser.add_argument(
        "--format", choices=("table", "csv", "json"), default="table", action=_Given
    )
    parser.add_argument("--no-cache", action="store_true", help="do not keep compiled code on disk")


def _division_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what you know").add_argument
    add(
        "--timeout",
        metavar="TIME",
        help="a longer gap starts an episode, such as 30min; or a CSV of user and timeout",
    )
    add("--cutoff", metavar="TIME", help="roughly, the longest gap in an episode, such as 30min")
    add("--episode", metavar="COLUMN", help="known episodes; blank where unknown")
    add(
        "--evidence",
        action=_Names,
        nargs="+",
        metavar="COLUMN",
        help="more columns to learn from",
    )
    add("--population", metavar="FILE", help="a saved rule or population, or an --out folder")
    add("--unobserved", metavar="FILE", help="a CSV of start, end and perhaps user: outages")
    add = parser.add_argument_group("rules").add_argument
    several: dict[str, Any] = {"action": _Names, "nargs": "+"}
    add("--anonymous", metavar="COLUMN", help="ids that tell whose the rows without a user are")
    add("--duration", metavar="COLUMN", help="durations or end times; gaps run from the ends")
    add("--passive", **several, metavar="KIND", help="these neither start nor extend an episode")
    add("--opens", **several, metavar="KIND", help="these are an episode's first event")
    add("--closes", **several, metavar="KIND", help="these are its last")
    add("--split-on", **several, metavar="COLUMN", help="a new value starts an episode")
    add("--midnight", action="store_true", help="no episode crosses local midnight")
    add("--longest", metavar="TIME", help="cut longer episodes into pieces, such as 4h")


def _label_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--output", metavar="FILE", help="OUT.csv or OUT.parquet, or a folder; else standard output"
    )
    add("--details", action="store_true", help="add gap, start_reason and episode_number")
    add("--previous", metavar="FILE", help="rows labelled earlier, whose ids new rows carry on")
    add("--episodes", metavar="FILE", help="also write a row for each episode, as CSV or Parquet")
    add(
        "--first",
        action=_Names,
        nargs="+",
        metavar="COLUMN",
        help="add its first value to --episodes",
    )
    add("--last", action=_Names, nargs="+", metavar="COLUMN", help="add its last")
    add("--save", metavar="FILE", help="keep the rule as JSON, for --population")
    add("--quiet", action="store_true", help="leave out the summary")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, for a folder of Parquet files")
    add("--no-cache", action="store_true", help="do not keep compiled code on disk")


def _model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        choices=("paper", "flexible", "robust", "predictive"),
        default="paper",
        action=_Given,
        help="robust divides any log, and predictive predicts; the flags below change it",
    )
    add("--hazard", help="spline, fourier, constant or auto")
    add("--knots", type=_number_or_word(int), help="a number (7), or auto")
    add("--gaps", help="exponential, weibull or lognormal")
    add("--waits", help="exponential, weibull, lognormal or burr")
    add("--counts", help="poisson, geometric or negative_binomial")
    add("--daily", metavar="LIST", help="what varies by time of day: alpha,gamma,mu,gaps, or none")
    for name, meaning in SWITCHES.items():
        add(f"--{name}", action=argparse.BooleanOptionalAction, help=meaning)
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--window",
        type=_number_or_word(float),
        metavar="DAYS",
        help="the paper's sub-windows, or auto",
    )
    add(
        "--penalty",
        type=float,
        default=1.0,
        metavar="X",
        help="weight of the priors (1); 0 for none",
    )
    add("--method", default="clem", help="clem or lbfgs")
    add("--starts", type=int, metavar="N", help="run this many starts to their end")
    add("--max-iterations", type=int, default=500, metavar="N")
    add(
        "--drift",
        type=_number_or_word(float),
        metavar="DAYS",
        help="one user's drifting parameters: a bandwidth, or auto",
    )
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")


def _output_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="DIR", help="write fits.csv, fits.npz and report.html; a rerun resumes")
    add("--gof", action="store_true", help="test every fit, in the column gof_p_value")
    add("--episodes", action="store_true", help="with --out, also write episodes.csv")
    add("--labels", action="store_true", help="with --out, write the rows with their episodes")
    add(
        "--covariates",
        metavar="FILE",
        help="tell the effects of numbers or categories, given by user, by start and end, or both",
    )
    add("--mark", action="append", metavar="LABEL=DATE", help="with --out, a date to mark on plots")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxclem", description="Find episodes of activity in a log of events.")
    parser.add_argument("--version", action="version", version=f"jaxclem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    label = commands.add_parser("label", help="give each row of a file its session")
    fit = commands.add_parser("fit", help="fit every user in a file")
    inspect = commands.add_parser("inspect", help="say how a file is read, and fit nothing")
    compare = commands.add_parser("compare", help="rank models by how well they predict")
    for command in (label, fit, inspect, compare):
        _input_flags(command)
    for command in (label, fit):
        _division_flags(command)
        command.add_argument(
            "--verbatim", action="store_true", help="in labelled CSV, leave formulas unguarded"
        )
    _label_flags(label)
    for command in (fit, compare):
        _scope_flags(command)
    _model_flags(fit)
    _output_flags(fit)
    compare.add_argument(
        "--models",
        metavar="LIST",
        help="of paper,flexible,hawkes,hawkes_daily,hawkes_stationary,poisson",
    )
    compare.add_argument(
        "--split",
        type=_number_or_word(float),
        default=0.5,
        help="the share to fit on (0.5), or a date",
    )
    add = commands.add_parser("sql", help="write a saved rule as a query").add_argument
    add("rule", metavar="RULE", help="a file that --save wrote")
    add("--table", required=True, metavar="NAME", help="of the events, such as shop.events")
    add("--dialect", default="duckdb", help="duckdb, postgres, spark, bigquery or snowflake")
    add("--order", metavar="COLUMN", help="that orders a user's rows with the same time")
    return parser
