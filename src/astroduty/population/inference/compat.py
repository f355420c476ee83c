"""What differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and between users."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from astroduty.common.arguments import Array
from astroduty.common.caches import spare_caches
from astroduty.common.libraries import silenced

_LIBRARY_NOTES = (
    r"\s*ArviZ is undergoing|Loop fusion failed|PyTensor could not link to a BLAS"
    "|Numba will use object mode"
)
# The defaults of the settings that a user may have changed, and that would change our results.
_PYTENSOR_FLAGS = {
    "floatX": "float64",
    "warn_float64": "ignore",
    "cast_policy": "custom",
    "compute_test_value": "off",
}
_ARVIZ_SETTINGS = {"stats.ic_scale": "log", "data.sample_dims": ["chain", "draw"]}


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Hide the notes of ArviZ and PyTensor on their own affairs, which users cannot act on."""
    with silenced(FutureWarning, UserWarning, message=_LIBRARY_NOTES), spare_caches():
        yield


def load(module: str) -> Any:
    # Once it is loaded, there is no need to wait for a thread that is sampling.
    with nullcontext() if module in sys.modules else quiet_libraries():
        return import_module(module)


def arviz() -> Any:
    return load("arviz")


@contextmanager
def pytensor_settings() -> Iterator[None]:
    """Build and compile inside this."""
    config = load("pytensor").config
    flags = {name: value for name, value in _PYTENSOR_FLAGS.items() if hasattr(config, name)}
    # The densities run as fast with these, and compile in half the time.
    flags["gcc__cxxflags"] = f"-O1 -g0 {config.gcc__cxxflags}"
    with quiet_libraries(), config.change_flags(**flags):
        yield


def compile_density(model: Any, unpack: Callable[[Any], dict[str, Any]], width: int) -> Any:
    """A PyMC model's log density and its gradient, as a function of one vector."""
    import pytensor
    from pytensor.compile.mode import get_default_mode
    from pytensor.graph.replace import clone_replace
    from pytensor.link.vm import VMLinker

    position = pytensor.tensor.dvector()
    values = {model.rvs_to_values[model[name]]: x for name, x in unpack(position).items()}
    log_density, mode = clone_replace(model.logp(), values), get_default_mode()
    if isinstance(mode.linker, VMLinker):
        # With no C++ compiler, PyTensor 2 would run it in Python. With one, it keeps its buffers.
        is_slow = not pytensor.config.cxx and pytensor.config.mode != "FAST_COMPILE"
        mode = "NUMBA" if is_slow else mode.clone(link_kwargs={"allow_gc": False})
    outputs = [log_density, pytensor.grad(log_density, position)]
    function = pytensor.function([position], outputs, mode=mode, trust_input=True)
    function(np.zeros(width))  # numba compiles at the first call.
    return function


def _uses_datatree() -> bool:
    return not arviz().__version__.startswith("0.")


def container(groups: Mapping[str, Any]) -> Any:
    """ArviZ's own container for these xarray Datasets."""
    if _uses_datatree():
        return load("xarray").DataTree.from_dict(dict(groups))
    return arviz().InferenceData(**groups)


def bfmi(energy: Array) -> Array:
    """One value per chain."""
    # With numba, ArviZ 0.x takes the variance in one pass, which a large class's energy defeats.
    return np.asarray(arviz().bfmi(energy - energy.mean(axis=-1, keepdims=True)))


def pointwise_loo(log_likelihood: Array) -> tuple[Array, Array]:
    """ArviZ's PSIS-LOO and Pareto k, from independent draws of shape (draws, sources)."""
    az = arviz()
    values = load("xarray").Dataset({"n_on": (("chain", "draw", "source"), log_likelihood[None])})
    data = container({"posterior": values.isel(source=0), "log_likelihood": values})
    settings = {name: value for name, value in _ARVIZ_SETTINGS.items() if name in az.rcParams}
    # The caller reads Pareto k itself, and refits where it is high.
    with silenced(UserWarning, RuntimeWarning), az.rc_context(settings):
        result = az.loo(data, pointwise=True, reff=1.0)
    return np.array(result.elpd_i if _uses_datatree() else result.loo_i), np.array(result.pareto_k)
