"""Groups of arrays in a netCDF file, with a checksum of each array."""

import io
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from astroduty.common.arguments import Array
from astroduty.io.formats.child import in_child
from astroduty.io.formats.hdf5 import open_hdf5


class Group(NamedTuple):
    arrays: dict[str, Array]  # Without the coordinates.
    attributes: dict[str, Any]


def to_netcdf(groups: Mapping[str, Any]) -> bytes:
    """A file of xarray's Datasets. HDF5 will refuse to read a damaged array or header."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    image = io.BytesIO()
    with h5netcdf.File(image, "w", libver=("v110", "v110")) as file:  # With checksums of headers.
        for name, group in groups.items():
            # Older xarray cannot write text as objects, once pandas infers a string type.
            labels = {k: v.values.astype(str) for k, v in group.coords.items() if v.dtype == object}
            # The checksum covers text only if it is stored as characters.
            encoding = {
                key: {"fletcher32": True} | ({"dtype": "S1"} if array.dtype.kind == "U" else {})
                for key, array in group.data_vars.items()
            }
            store = H5NetCDFStore(file.create_group(name))
            group.assign_coords(labels).dump_to_store(store, encoding=encoding)
    return image.getvalue()


def read_groups(path: Path) -> dict[str, Group]:
    content = path.read_bytes()
    return in_child(partial(_read_groups, content, str(path)), str(path), len(content))


def _read_groups(content: bytes, origin: str) -> dict[str, Group]:
    import xarray as xr

    with (
        open_hdf5(content, origin, allowance=len(content)),
        xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree,
    ):
        return {
            name: Group({k: v.values for k, v in node.data_vars.items()}, dict(node.attrs))
            for name, node in tree.children.items()
        }
