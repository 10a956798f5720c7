import logging

import pyomo_pounce  # noqa: F401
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
