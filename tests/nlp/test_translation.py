"""Translated values against Pyomo's own, and derivatives against differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pytest import approx

from pyomo_sdasm.nlp.translation import translate
from tests.nlp.boxes import Bowl, Circle, Cube, grey_box

INTRINSICS = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 sqrt ceil floor"
FORMS = {
    **{name: lambda m, f=name: m.y * getattr(pyo, f)(m.x * m.y) for name in INTRINSICS.split()},
    "acosh": lambda m: pyo.acosh(m.x + m.y),
    "abs": lambda m: m.x * abs(m.x - m.y),
    "powers": lambda m: m.x**m.y + 2**m.x + (-m.y) ** 3 + m.x**m.p,
    "quotient": lambda m: m.p / m.x - m.x / (m.y + m.p) / 3,
    "extremes": lambda m: MaxExpression((m.x, m.y)) * MinExpression((m.x**2, m.y, 4)),
    "if": lambda m: pyo.Expr_if(m.x <= m.y, m.x * m.y, pyo.log(m.x - m.y)),
    "if between": lambda m: pyo.Expr_if(pyo.inequality(0, m.x, 0.1), m.x, m.y**2),
    "if equal": lambda m: pyo.Expr_if(m.x == m.y, 1, m.x**2),
    "if and": lambda m: pyo.Expr_if(pyo.land(m.x >= 0, m.y <= 0), m.x, m.y**2),
    "if or": lambda m: pyo.Expr_if(pyo.lor(m.x >= 0, m.y <= 0), m.x**3, m.y),
    "if fixed": lambda m: pyo.sin(pyo.Expr_if(m.fixed >= 0, m.x, m.y)) * m.y,
    "named": lambda m: m.named * pyo.exp(m.named) + m.named,
    "fixed": lambda m: m.fixed * m.x + pyo.sin(m.fixed) * m.y**m.fixed,
    "units": lambda m: pyo.units.convert(m.x * m.y * pyo.units.km, to_units=pyo.units.m),
}


def model():
    m = pyo.ConcreteModel()
    m.x, m.y, m.fixed = pyo.Var(initialize=0.4), pyo.Var(initialize=0.9), pyo.Var(initialize=2)
    m.fixed.fix()
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.named = pyo.Expression(expr=m.x * m.y + m.p)
    return m


def assert_derivatives(translation):
    function, x, h = translation.function, translation.start(), 1e-6
    weights = np.linspace(1, 2, function.n_rows)
    steps = h * np.eye(len(x))
    slopes = [(function.values(x + s) - function.values(x - s)) / (2 * h) for s in steps]
    bends = [
        weights @ (function.jacobian(x + s) - function.jacobian(x - s)) / (2 * h) for s in steps
    ]
    assert function.jacobian(x).toarray() == approx(np.array(slopes).T, rel=1e-6, abs=1e-7)
    assert function.hessian(x, weights).toarray() == approx(np.array(bends), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_expressions(form):
    m = model()
    m.objective = pyo.Objective(expr=FORMS[form](m))
    translation = translate(m)
    expected = 0.36 if form == "if" else pyo.value(m.objective)  # Pyomo evaluates both branches
    assert translation.function.values(translation.start())[0] == approx(expected, rel=1e-14)
    assert_derivatives(translation)


def test_grey_boxes_with_shared_and_fixed_inputs():
    m = model()
    m.first = grey_box(Circle(), [m.x, m.x])
    m.second = grey_box(Circle(), [m.fixed, m.y], [m.x])
    m.third = grey_box(Cube(), [m.y], [m.fixed])
    m.fourth = grey_box(Bowl(), [m.y])
    translation = translate(m)
    values = translation.function.values(translation.start())
    assert values[:6] == approx([-1.68, 0.16, 2.81, 1.4, 0.729 - 2, 2.1**2])
    assert_derivatives(translation)
