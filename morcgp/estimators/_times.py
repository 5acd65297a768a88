"""Columns of X that hold times or durations, as numbers."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from morcgp._arrays import FloatArray

_SECOND = np.timedelta64(1, "s")
_NAIVE, _ZONED, _DURATIONS = "times without a time zone", "times with a time zone", "durations"
_UNIT_NAMES = {
    "Y": "years",
    "M": "months",
    "W": "weeks",
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
# A lengthscale gets a warning if it is over 100 times the whole span of the times, or under a tenth
# of a short gap between them. A short gap is the 10th percentile of the gaps.
_MOST_SPANS, _LEAST_SHARE_OF_A_GAP = 100, 0.1


class _Column(NamedTuple):
    kind: str
    values: np.ndarray


class TimeAxes:
    """Turns the time columns of X into numbers, the same way in `fit` and in `predict`.

    Each column is counted from its earliest training value, so that no digit is lost to rounding. A
    NumPy array is counted in its own unit, as NumPy would. Any other time is counted in seconds.
    """

    def __init__(self, kinds: dict[int, str], origins: dict[int, Any], unit: Any) -> None:
        """`kinds` and `origins` have an entry for each time column, by its position in X."""
        self._kinds, self._origins, self._unit = kinds, origins, unit

    @classmethod
    def of(cls, X: Any) -> Self:
        columns = _time_columns(X)
        is_numpy = isinstance(X, np.ndarray) and X.dtype.kind in "Mm"
        return cls(
            {place: column.kind for place, column in columns.items()},
            {place: column.values.min() for place, column in columns.items()},
            _step_of(X.dtype) if is_numpy else _SECOND,
        )

    def plain_values(self) -> tuple[dict[int, str], dict[int, Any], Any]:
        """Return the constructor's arguments. Pickles hold them, so their meaning is fixed."""
        return self._kinds, self._origins, self._unit

    def numbers(self, X: Any) -> Any:
        """Return X with its times as numbers. Each column must be of the same kind as in `fit`."""
        columns = _time_columns(X)
        for place in sorted({*columns, *self._kinds}):
            before = self._kinds.get(place, "numbers")
            now = columns[place].kind if place in columns else "numbers"
            if now != before:
                raise ValueError(f"column {place} of X holds {now}, but was fitted on {before}")
        if not columns:
            return X
        table = _as_frame(X).copy()
        for place, column in columns.items():
            try:
                table.isetitem(place, (column.values - self._origins[place]) / self._unit)
            except TypeError:
                message = f"X was fitted in steps of {self._unit}, which have no fixed length"
                raise ValueError(f"{message}; give it as {self._origins[place].dtype}") from None
        return table if isinstance(X, pd.DataFrame) else table.to_numpy()

    def since_epoch(self, inputs: FloatArray) -> FloatArray:
        """Return the inputs with times counted from 1970 and durations from zero."""
        if not self._origins:
            return inputs
        offsets = np.zeros(inputs.shape[1])
        for place, origin in self._origins.items():
            offsets[place] = (origin - np.zeros((), origin.dtype)) / self._unit
        return inputs + offsets

    def lengthscale_warnings(self, lengthscales: FloatArray, inputs: FloatArray) -> Iterator[str]:
        """Describe each time column whose lengthscale looks as if it were in another unit."""
        for place, origin in self._origins.items():
            lengthscale, gaps = lengthscales[place], np.diff(np.unique(inputs[:, place]))
            if not len(gaps):
                continue
            span, short_gap, unit = gaps.sum(), np.quantile(gaps, 0.1), _name_of(self._unit)
            # The first release measured a DataFrame's times in the column's own unit, such as
            # microseconds. If the lengthscale makes sense in that unit, the warning converts it.
            step = _step_of(origin.dtype)
            converted = lengthscale * (step / self._unit)
            looks_unconverted = lengthscale > 2 * span and short_gap <= converted <= span
            if looks_unconverted or lengthscale > _MOST_SPANS * span:
                fault = f"far longer than the times in column {place} of X, which span {span:g}"
            elif lengthscale < _LEAST_SHARE_OF_A_GAP * short_gap:
                fault = (
                    f"far shorter than the gaps in column {place} of X, "
                    f"most of which are at least {short_gap:g}"
                )
            else:
                continue
            advice = ""
            if looks_unconverted:
                advice = f"; if you meant {_name_of(step)}, give {converted:g}"
            yield f"a lengthscale counts {unit} here, and {lengthscale:g} is {fault} {unit}{advice}"


def _step_of(dtype: np.dtype[Any]) -> Any:
    """Return the duration that a time of this type counts in, such as one microsecond."""
    return np.ones((), dtype.str.replace("M8", "m8"))[()]


def _name_of(step: Any) -> str:
    code, count = np.datetime_data(step.dtype)
    name = _UNIT_NAMES.get(code, code)
    return name if count == 1 else f"steps of {count} {name}"


def _as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ndarray) and X.dtype.kind in "Mm":
        # Only the shape is wanted, and pandas does not take every one of NumPy's units.
        return pd.DataFrame(np.zeros(X.shape))
    return pd.DataFrame(X)


def _time_columns(X: Any) -> dict[int, _Column]:
    columns: dict[int, _Column | None] = {}
    if isinstance(X, np.ndarray) and X.dtype.kind in "Mm" and X.ndim in (1, 2) and X.size:
        kind = _NAIVE if X.dtype.kind == "M" else _DURATIONS
        columns = {i: _Column(kind, values) for i, values in enumerate(X.reshape(len(X), -1).T)}
    elif _may_hold_times(X):
        table = pd.DataFrame(X)
        columns = {i: _read(table.iloc[:, i], i) for i in range(table.shape[1] * bool(len(table)))}
    found = {place: column for place, column in columns.items() if column}
    for place, column in found.items():
        if np.isnat(column.values).any():
            raise ValueError(f"column {place} of X holds NaT; drop the rows that have no time")
    return found


def _may_hold_times(X: Any) -> bool:
    if isinstance(X, list | tuple | np.ndarray):
        array = np.asarray(X)
        return array.dtype.kind in "MmO" and array.ndim in (1, 2)
    return isinstance(X, pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray)


def _read(column: pd.Series, place: int) -> _Column | None:
    match pd.api.types.infer_dtype(column):
        case "timedelta" | "timedelta64":
            return _Column(_DURATIONS, pd.TimedeltaIndex(column).to_numpy())
        case "period":
            return _Column(_NAIVE, pd.PeriodIndex(column).to_timestamp().to_numpy())
        case "datetime" | "datetime64" | "date":
            each = column.dropna() if column.dtype == object else column.dropna().iloc[:1]
            zoned = {getattr(value, "tzinfo", None) is not None for value in each}
            if len(zoned) > 1:
                raise ValueError(f"column {place} of X mixes times with and without a time zone")
            values = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
            return _Column(_ZONED if True in zoned else _NAIVE, values.to_numpy())
    return None
