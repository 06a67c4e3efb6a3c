"""Property tests draw the same examples on every run, and keep no files."""

import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_open_figures():
    """The manual's code leaves figures open, and other tests count them."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
