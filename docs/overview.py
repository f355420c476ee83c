"""Draw the README's figure: python docs/overview.py"""

from pathlib import Path

from matplotlib import pyplot

import astroduty as ad

fit = ad.fit_class(ad.load_example("3fgl-detected"), source_class="fsrq", method="exact", seed=1)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
ad.plots.class_distribution(fit, ax=left).set_title("Months detected, for 484 quasars in 3FGL")
new_source = ad.estimate(n_obs=5, n_on=1, prior=fit.prior)
ad.plots.posterior(new_source, ax=right).set_title("A new quasar, detected in 1 month of 5")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})
