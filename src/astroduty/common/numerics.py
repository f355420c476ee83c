"""Array work in batches and threads."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array
from astroduty.common.progress import progress_bar, showing, tracked

_CELLS_PER_BATCH = 100_000
_MOST_THREADS = 4
_limiting = threading.Lock()

T = TypeVar("T")


def distinct_rows(*columns: Array) -> tuple[Array, Array]:
    """Return (examples, inverse), so that ``column[examples][inverse]`` is each column."""
    inverse = np.zeros(len(columns[0]), dtype=np.int64)
    for position, column in enumerate(columns):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        inverse = pd.factorize(inverse * len(values) + codes)[0] if position else codes
        if len(values) == len(inverse):
            break
    examples = np.zeros(inverse.max(initial=-1) + 1, dtype=np.int64)
    examples[inverse] = np.arange(len(inverse))
    return examples, inverse


def once_each(
    work: Callable[[Any], T],
    objects: Sequence[Any],
    doing: str = "",
    key: Callable[..., Any] = id,
    is_heavy: bool = False,
) -> list[T]:
    """`in_threads`, in which objects that have one `key` share one result."""
    distinct = {key(each): each for each in objects}
    results = in_threads(work, [*distinct.values()], doing, is_heavy=is_heavy)
    found = dict(zip(distinct, results, strict=True))
    return [found[key(each)] for each in objects]


def symmetric_roots(covariances: Array) -> Array:
    """They are unique, so draws made with them do not depend on the axes that LAPACK picks."""
    spread, axes = np.linalg.eigh(covariances)
    return (axes * np.sqrt(spread.clip(0))[:, None]) @ axes.transpose(0, 2, 1)


def draw_columns(weights: Array, rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Array:
    """Positions along axis 1, in proportion to the weights: one for each row, or of this `shape`,
    to which the weights' other axes broadcast."""
    shape = shape or (len(weights),)
    if weights.shape[1] == 1:
        return np.zeros(shape, int)
    below = np.cumsum(weights, axis=1)
    return np.sum(below[:, :-1] < rng.random(shape)[:, None] * below[:, -1:], axis=1)


def evenly_sampled(weights: Array, size: int, offset: float = 0.5) -> Array:
    """Positions in proportion to the weights, by systematic sampling."""
    below = np.cumsum(weights)
    return np.searchsorted(below[:-1], (np.arange(size) + offset) / size * below[-1], "right")


def batches(n_rows: int, cells_per_row: int, cells: int = _CELLS_PER_BATCH) -> list[slice]:
    step = max(1, cells // max(1, cells_per_row))
    return [slice(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]


def map_batches(work: Callable[[slice], Array], n_rows: int, cells_per_row: int) -> Array:
    """Join `work` over batches of rows, in threads."""
    parts = in_threads(work, batches(n_rows, cells_per_row))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def in_threads(
    work: Callable[[Any], T], pieces: Sequence[Any], doing: str = "", *, is_heavy: bool = True
) -> list[T]:
    """`work` on each piece, under a progress bar if it says what it is `doing`.

    The order of running varies, so pieces must not share a random generator. Work on small arrays,
    which is not heavy, is done in turn: threads would only queue for Python's lock.
    """
    if len(pieces) == 1 or not is_heavy:
        return [*map(work, tracked(pieces, None if doing else False, doing))]
    # The caller's context carries its listeners and NumPy's error state to each thread.
    with showing(False):
        context, found = copy_context(), []
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        with progress_bar(None if doing else False, doing) as advance, _one_blas_thread():
            for result in pool.map(lambda piece: context.copy().run(work, piece), pieces):
                found.append(result)
                advance(len(found) / len(pieces))
    finally:  # After Ctrl-C or an error, only the pieces in hand are finished.
        pool.shutdown(wait=False, cancel_futures=True)
    return found


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Beside ours, BLAS's threads cost a fifth more time. Only one caller at a time limits them."""
    with ExitStack() as undo:
        if _limiting.acquire(blocking=False):
            undo.callback(_limiting.release)
            undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
