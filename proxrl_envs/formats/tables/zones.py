"""What the names of time zones mean."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from proxrl_envs._util.arrays import Array

HOUR = 3_600_000_000  # in microseconds, as all times here are
_UNIVERSAL = {"UTC": 0, "UT": 0, "GMT": 0, "Z": 0}
_AMERICAN = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_AMERICAN |= {"AST": -4, "ADT": -3, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9}
_EUROPEAN = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3}
_OTHERS = {"JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "SAST": 2, "NZST": 12, "NZDT": 13, "NST": -3.5, "NDT": -2.5}
_OTHERS |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11}
_HOURS = _UNIVERSAL | _AMERICAN | _EUROPEAN | _OTHERS
# These also name zones in Asia, so they count only beside one of their neighbours.
_NEIGHBOURS = {"CST": _AMERICAN.keys(), "AST": _AMERICAN.keys(), "BST": _EUROPEAN.keys() | {"GMT"}}
_REGIONS = {"ET": "America/New_York", "CT": "America/Chicago", "MT": "America/Denver", "PT": "America/Los_Angeles"}


def offsets(zone: str, local: Array, column: Collection[str]) -> Array:
    """How far each local time is ahead of UTC, or NaN where that is in doubt. `column` holds all the zones named."""
    if "/" in (region := _REGIONS.get(zone, zone)):
        times = pd.DatetimeIndex(local.astype("datetime64[us]"))
        try:
            universal = times.tz_localize(region, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
        except (KeyError, ValueError):
            return np.full(len(local), np.nan)
        return np.asarray((times - universal) / pd.Timedelta(microseconds=1))
    clear = zone not in _NEIGHBOURS or any(other in _NEIGHBOURS[zone] for other in column if other not in _NEIGHBOURS)
    return np.full(len(local), _HOURS.get(zone, np.nan) * HOUR if clear else np.nan)
