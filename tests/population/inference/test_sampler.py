"""What happens when PyMC's internals change, or nothing compiles."""

import pytest
from simulated import typical_class

import astroduty as ad
from astroduty.population.inference import sampler
from astroduty.population.inference.graphs import pm


def test_changed_internals_fall_back_on_pm_sample(monkeypatch, heard):
    monkeypatch.delattr("pymc.step_methods.hmc.quadpotential.QuadPotentialFull")
    fit = ad.fit_class(typical_class(200), seed=1, draws=400)
    assert heard.said("Using pm.sample")
    assert fit.checks.passed and fit.checks.closed_form_z_max < 4


def test_a_failure_to_compile_suggests_the_closed_form(monkeypatch, cli, write):
    def fail(*arguments, **options):
        raise RuntimeError("Compilation failed:\nno Python.h")

    monkeypatch.setattr(sampler, "_compiled", {})
    monkeypatch.setattr(pm.Model, "logp_dlogp_function", fail)
    monkeypatch.setattr(pm, "sample", fail)
    path = write(typical_class(60).to_csv(index=False))
    error = cli("fit", path, status=2).err
    assert "no Python.h" in error and "--method exact" in error and "Traceback" not in error
    with pytest.raises(ad.FitError):
        ad.fit_class(path)
