"""Doing array work once per distinct row, in pieces of bounded size."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from astroduty.common.arguments import Array

_CELLS_PER_BATCH = 100_000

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


def batches(n_rows: int, cells_per_row: int, cells: int = _CELLS_PER_BATCH) -> list[slice]:
    step = max(1, cells // max(1, cells_per_row))
    return [slice(start, min(start + step, n_rows)) for start in range(0, max(n_rows, 1), step)]


def map_batches(work: Callable[[slice], Array], n_rows: int, cells_per_row: int) -> Array:
    """Join `work` over batches of rows, in threads."""
    parts = in_threads(work, batches(n_rows, cells_per_row))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def in_threads(work: Callable[[Any], T], pieces: Sequence[Any]) -> list[T]:
    """`work` on each piece. The order of running varies, so it must draw no random numbers."""
    if len(pieces) == 1:
        return [work(pieces[0])]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        # The caller's context carries its listeners and NumPy's error state to each thread.
        jobs = [pool.submit(copy_context().run, work, piece) for piece in pieces]
        try:
            return [job.result() for job in jobs]
        finally:
            pool.shutdown(cancel_futures=True)
