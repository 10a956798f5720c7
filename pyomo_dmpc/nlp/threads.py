"""Limit the threads of the BLAS libraries."""

from functools import cache
from typing import Any

import casadi as ca
import scipy.linalg  # noqa: F401
import threadpoolctl


class _CasadiBlas(threadpoolctl.OpenBLASController):
    """The OpenBLAS in CasADi's wheel, under a file name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Only libraries that are loaded can be found. Importing SciPy above has loaded its BLAS."""
    ca.has_nlpsol("ipopt")  # Loads Ipopt, and CasADi's BLAS with it.
    threadpoolctl.register(_CasadiBlas)
    return threadpoolctl.ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context manager. The dense blocks here are small, so more threads gain little."""
    return _libraries().limit(limits=count, user_api="blas")
