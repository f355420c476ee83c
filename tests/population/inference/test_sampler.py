"""The density that is sampled, for each form that a model and its data can take."""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytest
from simulated import trending_class, typical_class

import astroduty as ad
from astroduty.likelihoods.binomial import Binomial
from astroduty.likelihoods.terms import Likelihood
from astroduty.observations.counts import Counts
from astroduty.population import sampling
from astroduty.population.class_models import MODELS, SHAPES
from astroduty.population.class_models.interface import ClassModel, DrawnPriors
from astroduty.population.inference import compat


@dataclass(frozen=True, eq=False)
class TwoBetas(ClassModel):
    """A model that the package lacks, written as a contributor would."""

    name, noun = "two", "two Betas"

    @property
    def normals(self):
        return {"log_a": (2, 1.0), "log_b": (2, 1.0), "logit_share": (1, 1.0)}

    def priors(self, parameters, math=np):
        a = math.exp(parameters["log_a"] + np.array([1.0, 4.0])).T
        b = math.exp(parameters["log_b"] + np.array([3.0, 1.0])).T
        share = 1 / (1 + math.exp(-parameters["logit_share"].T))
        return DrawnPriors(a[None], b[None], math.concatenate([share, 1 - share])[None])


def blurred(counts, same_size):
    """Each count could also be one or two higher."""
    on = counts.n_on[:, None].clip(0, 6) + np.arange(3)
    total = 9 if same_size else np.arange(len(on))[:, None] + 9.5
    return Likelihood(on, total - on, np.log(np.broadcast_to([0.2, 1.5, 4], on.shape)))


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("data", ["known", "uncertain", "uncertain, unequal N"])
@pytest.mark.parametrize("kind", [*MODELS.values(), TwoBetas])
def test_the_pymc_density_is_the_one_in_numpy(kind, data, monkeypatch):
    counts = Counts(trending_class(30))
    observed = Binomial(counts)
    if data != "known":
        observed = Binomial(counts, terms=blurred(counts, data == "uncertain"))
    model, hyperprior = kind.for_class(observed, ["x"]), ad.Hyperprior(mean=(2, 3))
    monkeypatch.setattr(sampling, "_compiled", {})
    with compat.quiet_libraries(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        density = sampling.compiled_density(model, observed.likelihood, hyperprior)
    size = model.width
    start = np.random.default_rng(0).normal(0, 0.7, size)
    points = np.array([start, -start, *(start + 1e-5 * np.eye(size))])
    variables = model.unpack(points)
    expected = sampling.log_posterior(model, observed.likelihood, hyperprior, variables)
    (first, gradient), (second, _) = density(points[0]), density(points[1])
    assert second - first == pytest.approx(expected[1] - expected[0], abs=1e-4)
    assert gradient == pytest.approx((expected[2:] - expected[0]) / 1e-5, abs=0.01, rel=1e-3)


@pytest.mark.slow
def test_a_new_class_model_needs_only_its_class_and_its_entry(monkeypatch, cli, tmp_path, write):
    for table in (SHAPES, MODELS):
        monkeypatch.setitem(table, "two", TwoBetas)
    rng = np.random.default_rng(1)
    n_on = rng.binomial(40, np.append(rng.beta(3, 20, 90), rng.beta(50, 3, 30)))
    path = write("n_obs,n_on\n" + "".join(f"40,{m}\n" for m in n_on))
    cli("fit", path, "--shape", "two", "--seed", 1, "--draws", 400, "--out", tmp_path / "out")
    assert "drawn from two Betas" in (tmp_path / "out" / "report.html").read_text("utf-8")
    fit = ad.load_fit(tmp_path / "out")
    assert fit.fraction_above(0.6)["median"] == pytest.approx(0.25, abs=0.04)
    fits = {"two": fit, "one": ad.fit_class(path, method="exact")}
    assert ad.compare_fits(fits, seed=1).index[0] == "two"
    assert ad.estimate(n_obs=6, n_on=6, prior=tmp_path / "out").mean > 0.9


def test_a_failure_to_compile_suggests_the_closed_form(monkeypatch, cli, write):
    def fail(*arguments, **options):
        raise RuntimeError("Compilation failed:\nno Python.h")

    monkeypatch.setattr(sampling, "_compiled", {})
    monkeypatch.setattr(pytensor, "function", fail)
    path = write(typical_class(60).to_csv(index=False))
    error = cli("fit", path, status=2).err
    assert "no Python.h" in error and "--method exact" in error and "Traceback" not in error


def test_bfmi_survives_the_energy_of_a_million_sources():
    energy = np.random.default_rng(1).normal(size=(4, 1000))
    expected = np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1, ddof=1)
    assert compat.bfmi(energy + 5e7) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.versions
def test_a_run_that_diverges_is_repeated_with_shorter_steps(monkeypatch, heard):
    honest, steps = sampling._nuts, []

    def diverges_at_first(*arguments):
        positions, statistics = honest(*arguments)
        statistics["diverging"][0, 0] = not steps
        steps.append(np.median(statistics["step_size"]))
        return positions, statistics

    monkeypatch.setattr(sampling, "_nuts", diverges_at_first)
    fit = ad.fit_class(typical_class(60), seed=1, draws=400)
    assert fit.checks.passed and "sampling-again" in heard.codes()
    assert fit.idata.posterior.sizes["draw"] == 800
    assert steps[1] == pytest.approx(steps[0] / 3, rel=0.1)
