"""The problem on which derivatives and cheap data are tried."""

import pytest

import pyomo_sdasm as sd
from tests import toys

OPTIONS = {"rtol": 1e-4, "mesh_check": False}
PROBLEM = toys.problem(toys.bumpy, nfe=12)


def converged(problem, exact, **options):
    result = sd.refine(problem, 40, **OPTIONS, **options)
    assert (result.status, result.qoi) == ("converged", pytest.approx(exact, rel=1e-4))
    return result
