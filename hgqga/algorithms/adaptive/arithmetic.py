"""Linear algebra that rounds alike however many cores there are."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


@functools.cache
def _blas() -> list[LibController]:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def steady_arithmetic() -> Iterator[None]:
    """One BLAS thread, since more round otherwise, and no complaint of harmless underflow."""
    # By hand, since `limit` describes every library at each call, thrice a generation.
    threads = [(each, count) for each in _blas() if (count := each.get_num_threads()) != 1]
    try:
        for library, _ in threads:
            library.set_num_threads(1)
        with np.errstate(under="ignore"):
            yield
    finally:
        for library, count in threads:
            library.set_num_threads(count)
