import gc
import logging

import pyomo_pounce  # noqa: F401
import pytest
from hypothesis import HealthCheck, settings

import pyomo_dmpc  # noqa: F401

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
logging.getLogger("idaes").setLevel(logging.ERROR)


@pytest.fixture(autouse=True, scope="module")
def short_collections():
    """Otherwise each full collection walks PyTorch, IDAES and every cached model again."""
    gc.collect()
    gc.freeze()
