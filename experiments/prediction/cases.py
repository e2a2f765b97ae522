"""The splits of the real data into a past to fit and a future to score."""

import numpy as np
import pandas as pd

from experiments.common import NEW_YORK, accounts
from jaxclem.api.comparing import period_cases, split_cases
from jaxclem.data.reading.read import read
from jaxclem.data.selection import Scope, select


def split(events, cut, before=21, after=21, least=40):
    start, end = (str((pd.Timestamp(cut) + pd.Timedelta(days=d)).date()) for d in (-before, after))
    return split_cases(select(read(events).log, Scope(start=start, end=end)), cut, least)


def tuning_cases(congress):
    """Every choice of ours, and of the rivals', was made on these."""
    return split(accounts(congress, odd=0), "2020-11-01", 14, 14, 25)


def congress_cases(congress):
    return split(congress, "2020-10-11")


def college_cases(college):
    return split(college, "2004-05-17")


def trump_cases(trump):
    return period_cases(select(read(trump).log, Scope(tz=NEW_YORK, period="month")), 30)


def is_odd(cases):
    return np.isin(cases.labels.index, accounts(cases.labels, odd=1).index)
