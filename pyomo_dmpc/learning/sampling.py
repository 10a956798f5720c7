"""How a sample time falls on the rows of recorded data."""

from pyomo_dmpc.modeling.data.tables import RecordTable

#: Time stamps are rounded or jitter, so a duration may miss whole rows by this share. It is the
#: unevenness that ``RecordTable.require_even`` allows.
_JITTER = 0.02


def whole_rows(table: RecordTable, duration: float) -> int | None:
    """The number of the table's time steps in ``duration``; None if that is no whole number."""
    rows = duration / table.step
    if not rows > 0.5 or abs(rows / round(rows) - 1) > _JITTER:
        return None
    return round(rows)
