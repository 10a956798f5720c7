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
    """Only those that are loaded can be found: SciPy's by its import, and CasADi's with Ipopt."""
    ca.has_nlpsol("ipopt")
    threadpoolctl.register(_CasadiBlas)
    return threadpoolctl.ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context. The dense blocks here are small, so more threads only wait for each other."""
    return _libraries().limit(limits=count, user_api="blas")
