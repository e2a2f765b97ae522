"""What differs among the dialects of SQL, as far as a rule needs."""

from typing import NamedTuple


class Dialect(NamedTuple):
    """How each spells what differs. The times are nanoseconds since 1970."""

    text: str
    real: str
    timestamp: str  # of an instant, to the second
    instant: str  # of a timestamp. One without a zone is taken as it stands
    to_wall: str  # the wall time of an instant in a zone
    to_instant: str  # and the way back
    interval: str | None
    row: str | None  # a number that follows the order in which the rows are stored
    whole_row: str | None  # the input's columns as one value, where none can be left out of `*`
    columns: str  # the input's again


_MICROS = "CAST(ROUND(EXTRACT(EPOCH FROM {}) * 1000000) AS BIGINT) * 1000"
_UNIX = "UNIX_MICROS({}) * 1000"
_SNOWFLAKE = "DATE_PART(EPOCH_NANOSECOND, {})"
DIALECTS = {
    "duckdb": Dialect(
        text="TEXT",
        real="DOUBLE",
        timestamp="TO_TIMESTAMP({} // 1000000000)",
        instant="EPOCH_NS({})",
        to_wall="EPOCH_NS(CAST({} AS TIMESTAMPTZ) AT TIME ZONE {})",
        to_instant="EPOCH_NS(CAST({} AS TIMESTAMP) AT TIME ZONE {})",
        interval="EPOCH_US(CAST({} AS INTERVAL)) * 1000",
        row="ROW_NUMBER() OVER ()",
        whole_row=None,
        columns="* EXCLUDE ({})",
    ),
    "postgres": Dialect(
        text="TEXT",
        real="DOUBLE PRECISION",
        timestamp="TO_TIMESTAMP({} / 1000000000)",
        instant=_MICROS,
        to_wall=_MICROS.format("({} AT TIME ZONE {})"),
        to_instant=_MICROS.format("({} AT TIME ZONE {})"),
        interval=_MICROS.format("CAST({} AS INTERVAL)"),
        row="ROW_NUMBER() OVER ()",
        whole_row="_jaxclem_input",
        columns="(_jaxclem_row).*",
    ),
    "spark": Dialect(
        text="STRING",
        real="DOUBLE",
        timestamp="TIMESTAMP_MICROS({} DIV 1000)",
        instant=_UNIX.format("CAST({} AS TIMESTAMP)"),
        to_wall=_UNIX.format("FROM_UTC_TIMESTAMP({}, {})"),
        to_instant=_UNIX.format("TO_UTC_TIMESTAMP({}, {})"),
        interval=_UNIX.format("TIMESTAMP_MICROS(0) + CAST({} AS INTERVAL DAY TO SECOND)"),
        row="MONOTONICALLY_INCREASING_ID()",
        whole_row="STRUCT(_jaxclem_input.*)",
        columns="_jaxclem_row.*",
    ),
    "bigquery": Dialect(
        text="STRING",
        real="FLOAT64",
        timestamp="TIMESTAMP_MICROS(DIV({}, 1000))",
        instant=_UNIX.format("CAST({} AS TIMESTAMP)"),
        to_wall=_UNIX.format("TIMESTAMP(DATETIME({}, {}))"),
        to_instant=_UNIX.format("TIMESTAMP({}, {})"),
        interval=None,
        row=None,
        whole_row=None,
        columns="* EXCEPT ({})",
    ),
    "snowflake": Dialect(
        text="TEXT",
        real="DOUBLE",
        timestamp="TO_TIMESTAMP_LTZ({}, 9)",
        instant=_SNOWFLAKE,
        to_wall=_SNOWFLAKE.format("CAST(CONVERT_TIMEZONE({1}, {0}) AS TIMESTAMP_NTZ)"),
        to_instant=_SNOWFLAKE.format("CONVERT_TIMEZONE({1}, 'UTC', {0})"),
        interval=None,
        row=None,
        whole_row=None,
        columns="* EXCLUDE ({})",
    ),
}
