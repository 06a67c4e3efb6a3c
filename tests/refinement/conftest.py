"""The answer to the problem in `aided`, and its evaluations without any aid."""

import pytest

import pyomo_sdasm as sd
from tests.refinement.aided import OPTIONS, PROBLEM


@pytest.fixture(scope="session")
def exact():
    return sd.solve(PROBLEM, mesh_check=False).qoi


@pytest.fixture(scope="session")
def unaided():
    return sd.refine(PROBLEM, 40, **OPTIONS).evaluations
