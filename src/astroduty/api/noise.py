"""From counts or states to evidence: as counted, with a warning, or with the noise removed."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from astroduty.common.arguments import finite
from astroduty.common.errors import InputError
from astroduty.common.messages import notice, plural
from astroduty.observations.counts import Counts
from astroduty.observations.curves import States
from astroduty.observations.dependence import Correlated, assess
from astroduty.observations.observed import Observed
from astroduty.source.class_prior import FittedPrior
from astroduty.source.noise.intrinsic import Denoiser, denoise
from astroduty.source.noise.shapes import FluxModel
from astroduty.source.noise.warning import warn_of_noise

_Step = TypeVar("_Step")

_PATIENCE = 1.0  # Seconds of work before a progress bar appears.
_MANY = 10  # Sources.


@dataclass(frozen=True)
class Noise:
    """What the user asked to be done about the noise."""

    intrinsic: bool = False
    systematic: float | None = None
    seed: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        if self.intrinsic not in (True, False):
            raise InputError(f"intrinsic must be True or False, not {self.intrinsic!r}.")
        if self.systematic is None:
            return
        if not 0 <= finite(self.systematic, "--systematic") <= 1:
            raise InputError(
                f"--systematic is a share of the flux, such as 0.05 or 5%; not {self.systematic}."
            )
        if not self.intrinsic:
            raise InputError("--systematic adds to the errors that --intrinsic uses. Give both.")


def observe(
    data: Counts | States,
    correlated: Correlated,
    noise: Noise,
    *,
    prior: FittedPrior | None = None,
    one_class: bool = False,
    cadence: float | None = None,
) -> Observed:
    """With `one_class`, the sources share what they learn. A `prior` brings what its class did."""
    known = prior.correlation if prior else None
    if isinstance(data, States) and not noise.intrinsic:
        warn_of_noise(data)
    observed = assess(data, correlated, known=known, one_class=one_class, cadence=cadence)
    if not noise.intrinsic:
        return observed

    learnt = prior.denoising if prior else None
    model = FluxModel.from_dict(learnt.flux_model) if learnt else None if one_class else FluxModel()
    systematic = noise.systematic
    if systematic is None and learnt and learnt.systematic:
        systematic = learnt.systematic
        notice(f"The prior's systematic error of {100 * systematic:g} % is added to the errors.")
    is_borrowed = known is not None and correlated != "own"
    with _late_progress_bar(noise.progress) as advance:
        denoiser = Denoiser(noise.seed, float(systematic or 0), model, is_borrowed)
        observed = denoise(observed, denoiser, advance)
    size = len(observed.counts.table)
    if size >= _MANY and not (one_class or learnt):
        notice(
            f"Each of the {plural(size, 'source')} is estimated alone, which says little about a "
            "faint one, and their means do not average to the class's. fit shares what they show."
        )
    return observed


def tracked(steps: Sequence[_Step], shown: bool) -> Iterator[_Step]:
    """Go through steps that each remove the noise, under one progress bar."""
    with _late_progress_bar(shown) as advance:
        for done, step in enumerate(steps):
            advance(done / len(steps))
            yield step


@contextmanager
def _late_progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """A bar that appears only once the work has taken a while."""
    start = time.monotonic()
    bars: list[Callable[[float], None]] = []
    with ExitStack() as stack:

        def advance(done: float) -> None:
            if shown and not bars and time.monotonic() - start > _PATIENCE:
                bars.append(_open_bar(stack))
            for bar in bars:
                bar(done)

        yield advance


def _open_bar(stack: ExitStack) -> Callable[[float], None]:
    from rich.console import Console
    from rich.progress import Progress

    console, work = Console(stderr=True), "Telling variability from noise"
    if not (console.is_terminal or console.is_jupyter):
        console.print(f"{work}...", highlight=False)
        return lambda done: None
    bar = stack.enter_context(Progress(console=console, transient=True))
    task = bar.add_task(work, total=1)
    return lambda done: bar.update(task, completed=done)
