"""A user's table of windows: ``start`` and ``stop``, or ``time``, and optionally ``source``."""

from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.findings import Finding, report
from astroduty.common.text import some
from astroduty.io.options import ReadOptions
from astroduty.io.raw_table import RawTable
from astroduty.io.tables.columns import identifier_columns, recognise
from astroduty.io.tables.times import read_times
from astroduty.observations.windows import Windows


def read_windows(data: Any, options: ReadOptions) -> tuple[RawTable, Windows, Array | None]:
    """The table as found, its windows, and each one's source if it names them."""
    from astroduty.io.reading import side_table

    table = side_table(data, options, "the table of windows")
    roles = recognise(table.headers, {})
    has_edges = {"time_start", "time_stop"} <= roles.keys()
    if not has_edges and ("time" not in roles or {"time_start", "time_stop"} & roles.keys()):
        raise InputError(
            f"{table.origin}: windows need a header with the columns start and stop, or else time. "
            f"The columns are: {some(table.headers, 12) or 'none'}."
        )
    if not len(table):
        raise InputError(f"{table.origin}: there is no window in it.")
    columns = [roles["time_start"], roles["time_stop"]] if has_edges else [roles["time"]] * 2
    start, stop = (read_times(table, at, None, expect_mjd=True, like=columns[0]) for at in columns)
    if has_edges and "time" in roles and (is_event := np.isnan(start) & np.isnan(stop)).any():
        time = read_times(table, roles["time"], None, expect_mjd=True)
        start, stop = np.where(is_event, time, [start, stop])
    for wrong, column, cause in (
        (~np.isfinite(start), columns[0], "is not a time"),
        (~np.isfinite(stop), columns[1], "is not a time"),
        (stop < start, columns[1], f"is before its '{table.headers[columns[0]]}'"),
    ):
        if wrong.any():
            raise table.cell_error(int(wrong.argmax()), column, cause)
    if not has_edges and "duration" in roles:
        report(Finding("window-lengths-unused", column=table.headers[roles["duration"]]))
    if "source" in roles:
        return table, Windows(start, stop), table.texts(roles["source"])
    if unused := identifier_columns(table.headers):
        report(Finding("window-names-unused", column=table.headers[unused[0]]))
    return table, Windows(start, stop), None
