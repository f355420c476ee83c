"""posterior.nc: ArviZ's groups, and one more that holds the rest of a fit."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from astroduty.common.errors import InputError
from astroduty.common.files import PathLike, replacing
from astroduty.common.text import printable
from astroduty.io.stored.priors import check_version, parse_prior
from astroduty.observations.counts import Counts
from astroduty.observations.observed import Observed
from astroduty.population.fit import Fit
from astroduty.population.hyperprior import Hyperprior
from astroduty.population.inference.diagnostics import checks_from_dict
from astroduty.population.inference.draws import Draws, arviz_groups
from astroduty.population.inference.surface import Surface
from astroduty.population.result import ClassFit
from astroduty.population.shrinkage import members
from astroduty.source.class_prior import prior_to_json
from astroduty.source.mixture import Mixture

FIT_FORMAT_VERSION = 1

_GROUP = "astroduty"
_SURFACE = {
    "size_quantiles": ("size_score",),
    "rows": ("row",),
    "mean_quantiles": ("row", "mean_score"),
}


def write_posterior(fit: Fit, path: Path) -> None:
    import xarray as xr

    belief, table, hyperprior = fit.belief, fit.counts.table, fit.hyperprior
    is_storable = hyperprior is not None and hyperprior.log_density is None
    details = {
        "columns": list(table.columns),
        "named": fit.counts.named,
        "single_beta": belief.single_beta,
        "hyperprior": {"mean": hyperprior.mean, "spread": hyperprior.spread}
        if hyperprior and is_storable
        else None,
        "warnings": fit.warnings,
        "notices": fit.notices,
    }
    variables: dict[str, Any] = {
        name: (dims, getattr(fit.surface, name)) for name, dims in _SURFACE.items()
    }
    variables |= {
        f"node_{key}": ("node", getattr(belief.prior, key)[0]) for key in ("a", "b", "weight")
    }
    # Numbered, since netCDF does not allow every character in a name.
    variables |= {f"column_{i}": ("entry", _storable(table[name])) for i, name in enumerate(table)}
    variables |= {
        name: (f"{name}_byte", np.frombuffer(text.encode(), np.uint8))
        for name, text in (
            ("prior_json", prior_to_json(fit.prior)),
            ("details_json", json.dumps(details)),
        )
    }
    groups = arviz_groups(fit.draws, fit.counts)
    groups[_GROUP] = xr.Dataset(variables, attrs={"format_version": FIT_FORMAT_VERSION})
    with replacing(path) as draft:
        for number, (name, group) in enumerate(groups.items()):
            group.to_netcdf(draft, mode="a" if number else "w", group=name, engine="h5netcdf")


def _storable(column: pd.Series) -> np.ndarray:
    values = column.to_numpy()
    if values.dtype.kind in "iufb":
        return values
    texts = (
        "" if value is None or value is pd.NA or value != value else str(value) for value in values
    )
    return np.array(
        [text if "\x00" not in text else printable(text) for text in texts], dtype=object
    )


def load_fit(path: PathLike) -> ClassFit:
    """Load a fit that :func:`save_fit` or ``astroduty fit --out`` wrote.

    Parameters
    ----------
    path : str or path
        The folder, or the ``posterior.nc`` in it, which holds the whole fit.
    """
    import xarray as xr

    file = Path(path).expanduser()
    file = file / "posterior.nc" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"{file}: no such file. With --by, each class has its own subfolder.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        if _GROUP not in groups:
            raise InputError(f"{file}: this netCDF file was not written by astroduty.")
        check_version(int(groups[_GROUP].attrs["format_version"]), FIT_FORMAT_VERSION, str(file))
        return ClassFit(_rebuild(groups, str(file)))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{file}: not a saved fit, or damaged ({error}).") from None


def _rebuild(groups: dict[str, Any], origin: str) -> Fit:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return (
            {name: v.values for name, v in groups[group].data_vars.items()}
            if group in groups
            else {}
        )

    stored = arrays(_GROUP)
    prior = parse_prior(stored["prior_json"].tobytes().decode(), origin)
    details = json.loads(stored["details_json"].tobytes())
    table = pd.DataFrame({name: stored[f"column_{i}"] for i, name in enumerate(details["columns"])})
    counts = Counts(table, prior.provenance.correlated, details["named"])
    nodes = Mixture(*(stored[f"node_{key}"][None] for key in ("a", "b", "weight")))
    return Fit(
        Observed(counts),
        prior,
        checks_from_dict(prior.provenance.checks),
        Surface(*(stored[name] for name in _SURFACE)),
        Draws(arrays("posterior"), arrays("sample_stats")),
        members(nodes, *counts.effective(), single_beta=details["single_beta"]),
        Hyperprior(**details["hyperprior"]) if details["hyperprior"] else None,
        tuple(details["warnings"]),
        tuple(details["notices"]),
    )
