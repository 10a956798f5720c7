"""Limit the threads of the BLAS libraries."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


def blas_threads(count: int) -> Any:
    """A context. The dense blocks here are small, so more threads only wait for each other."""
    return _libraries().limit(limits=count, user_api="blas")
