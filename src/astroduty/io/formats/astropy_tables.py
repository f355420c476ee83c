"""FITS, ECSV, VOTable and CDS tables, through astropy."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.errors import InputError
from astroduty.common.libraries import raising, silenced
from astroduty.io.raw_table import RawTable

FITS_SIGNATURE = b"SIMPLE  ="


@contextmanager
def reading(origin: str, kind: str) -> Iterator[None]:
    """Turn astropy's many errors into ours, and hide its remarks on units and keywords."""
    try:
        with silenced(), raising(message="File may have been truncated"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{origin}: the {kind} file is damaged or cut short ({cause:.200})."
        ) from None


def open_fits(content: bytes) -> Any:
    from astropy.io import fits

    return fits.open(io.BytesIO(content), lazy_load_hdus=False)


def read_fits_tables(hdus: Any, origin: str) -> dict[str, RawTable]:
    from astropy.table import Table

    tables = {}
    for number, hdu in enumerate(hdus):
        if hasattr(hdu, "columns"):
            table = from_astropy(Table.read(hdu), origin)
            table.meta = {**hdus[0].header, **hdu.header}
            tables[hdu.name if hdu.name and hdu.name not in tables else str(number)] = table
    return tables


def read_votable(content: bytes, origin: str) -> dict[str, RawTable]:
    from astropy.io import votable

    with reading(origin, "VOTable"):
        tables = {}
        if b"<STREAM" in content and b"href" in content.partition(b"<STREAM")[2].partition(b">")[0]:
            raise InputError(
                f"{origin}: this VOTable only links to its data. Download it with the data."
            )
        for number, found in enumerate(votable.parse(io.BytesIO(content)).iter_tables(), 1):
            name = found.name if found.name and found.name not in tables else str(number)
            tables[name] = from_astropy(found.to_table(use_names_over_ids=True), origin)
        return tables


def read_described_text(text: str, origin: str, kind: str) -> RawTable:
    """ECSV, CDS (which includes MRT) or IPAC."""
    from astropy.io import ascii

    with reading(origin, kind.upper()):
        lines = [line for line in text.strip().split("\n") if line.strip()]
        return from_astropy(ascii.read(lines, format=kind, guess=False), origin)


def from_astropy(table: Any, origin: str) -> RawTable:
    raw = RawTable(origin, [], [], meta={str(k).upper(): v for k, v in table.meta.items()})
    for name in table.colnames:
        values, unit = plain_column(table[name])
        if values.ndim == 2 and values.shape[1] == 2 and name.casefold() == "time":
            values, unit = values.sum(axis=1), "jd"  # How astropy keeps a Time in FITS.
        values = values.squeeze(tuple(a for a in range(1, values.ndim) if values.shape[a] == 1))
        if values.ndim <= 2:
            raw.add_column(name, values, unit)
    return raw


def plain_column(column: Any) -> tuple[Array, str]:
    """A column, Quantity, Time or sequence as an array (NaN or None for gaps), and its unit."""
    if hasattr(column, "jd1"):
        is_instant = hasattr(column, "mjd")
        column, unit = (column.mjd, "mjd") if is_instant else (column.jd, "d")
    else:
        unit = str(getattr(column, "unit", None) or "")
    mask = getattr(column, "mask", None)
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind in "SU":
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(mask, np.ndarray) and mask.any():
        values = values.copy() if values.dtype.kind == "f" else values.astype(object)
        values[np.asarray(mask)] = np.nan if values.dtype.kind == "f" else None
    return values, unit
