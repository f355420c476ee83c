"""Everything that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from astroduty.common.arguments import Array


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Hide the notes of ArviZ and PyTensor on their own affairs, which users cannot act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        warnings.filterwarnings("ignore", "Loop fusion failed", UserWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        yield


def arviz() -> Any:
    with quiet_libraries():
        import arviz

    return arviz


def _uses_datatree() -> bool:
    return not arviz().__version__.startswith("0.")


def container(groups: Mapping[str, Any]) -> Any:
    """ArviZ's own container for these xarray Datasets."""
    import xarray as xr

    return (
        xr.DataTree.from_dict(dict(groups)) if _uses_datatree() else arviz().InferenceData(**groups)
    )


def bfmi(energy: Array) -> Array:
    """One value per chain."""
    return np.asarray(arviz().bfmi(energy))


def pointwise_loo(log_likelihood: Array) -> tuple[Array, Array]:
    """ArviZ's PSIS-LOO and Pareto k, from independent draws of shape (draws, sources)."""
    import xarray as xr

    values = xr.Dataset({"n_on": (("chain", "draw", "source"), log_likelihood[None])})
    placeholder = xr.Dataset({"index": (("chain", "draw"), np.zeros((1, len(log_likelihood))))})
    data = container({"posterior": placeholder, "log_likelihood": values})
    with warnings.catch_warnings():
        # The caller reads Pareto k itself, and refits where it is high.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        result = arviz().loo(data, pointwise=True, reff=1.0)
    density = result.elpd_i if _uses_datatree() else result.loo_i
    return np.array(density), np.array(result.pareto_k)
