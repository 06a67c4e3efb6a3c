"""Examples that ship inside Pyomo and IDAES, not edited, against their own equations."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc.examples.cstr import model as cstr
from pyomo.contrib.trustregion.examples import example1, example2
from pytest import approx

import pyomo_sdasm as sd


def own_answer(m, quantity):
    copy = m.clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("sdasm").solve(copy))
    return pyo.value(copy.find_component(quantity))


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize(
    ("example", "name", "optimum"), [(example1, "ext_fcn", 0.277045), (example2, "EF", 48.383117)]
)
def test_trust_region_examples(example, name, optimum, gradients):
    m, domain = example.create_model(), {"a": (-3, 3), "b": (-3, 3)}
    box = sd.ComponentFunction(
        "box", ["a", "b"], {"f": m.component(name)}, domain, gradients=gradients
    )
    result = sd.refine(sd.Problem(m, [box]), 30, rtol=1e-5)
    assert (result.status, result.qoi) == ("converged", approx(optimum, rel=1e-5))


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_tank_of_mpc(dynamic):
    m = cstr.create_instance(dynamic=dynamic)
    exact = own_answer(m, outlet := m.conc_out[m.time.last(), "B"])
    m.rate_eqn.deactivate()
    rates = {name: m.rate_gen[:, name] for name in "AB"}
    law = sd.ComponentFunction(
        "rates", {"c": m.conc[:, "A"]}, rates, {"c": (0, 5)}, lambda c: {"A": -c, "B": c}
    )
    result = sd.refine(sd.Problem(m, [law], outlet), rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))


def test_the_reactor_of_pynumero():
    from pyomo.contrib.pynumero.examples.callback import reactor_design

    m = reactor_design.model.clone()
    exact = own_answer(m, m.obj)
    m.cb_bal.deactivate()

    def product(sv, ca):
        return {"cb": reactor_design.k1 * ca / (sv + reactor_design.k2)}

    domain = {"sv": (0.3, 4), "ca": (1000, 8000)}
    law = sd.ComponentFunction("product", {"sv": m.sv, "ca": m.ca}, {"cb": m.cb}, domain, product)
    result = sd.refine(sd.Problem(m, [law]), 30, rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))


def test_the_controller_of_the_sensitivity_toolbox():
    from pyomo.contrib.sensitivity_toolbox.examples import feedbackController

    feedbackController.initialize_model(m := feedbackController.create_model(), 20)
    exact = own_answer(m, m.J)
    m.FDiffCon.deactivate()
    law = sd.ComponentFunction(
        "cost", {"u": m.u}, {"rate": m.df0}, {"u": (-0.2, 0)}, lambda u: {"rate": 0.25 * u**2}
    )
    result = sd.refine(sd.Problem(m, [law]), rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")
def test_the_enzyme_reactor_of_idaes():
    """It comes discretised, and not initialised."""
    from idaes.apps.caprese.examples.cstr_model import make_model

    m = make_model(horizon=1, ntfe=4)
    volume = m.fs.cstr.control_volume
    product = volume.properties_out[1].conc_mol["P"]
    own = sd.solve(sd.Problem(m, [], product))
    pyo.assert_optimal_termination(pyo.SolverFactory("sdasm").solve(solved := own.model()))

    def arrhenius(T):
        return {"k": 5.79e7 * math.exp(-1e4 / 1.987 / T)}

    volume.reactions[:].arrhenius_eqn["R3"].deactivate()
    ports = (
        {"T": volume.properties_out[:].temperature},
        {"k": volume.reactions[:].reaction_coef["R3"]},
    )
    law = sd.ComponentFunction("k3", *ports, {"T": (290, 400)}, arrhenius)
    result = sd.refine(sd.Problem(m, [law], product), rtol=1e-4)
    exact = solved.find_component(product).value
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))


def test_a_flash_of_idaes_that_is_not_initialised():
    """Its equations can be solved only within their bounds, and its ports hold Expressions."""
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.modular_properties import GenericParameterBlock
    from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
    from idaes.models.unit_models import Flash

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = GenericParameterBlock(**configuration)
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    feed = {"flow_mol": 1, "temperature": 368, "pressure": 101325, "mole_frac_comp": 0.5}
    for name, value in feed.items():
        flash.inlet.vars[name].fix(value)
    flash.heat_duty.fix(2000)
    flash.deltaP.fix(0)
    outlet = flash.control_volume.properties_out[0]
    exact, copy = own_answer(m, vapour := outlet.flow_mol_phase["Vap"]), m.clone()
    assert sd.solve(sd.Problem(m, [], vapour)).qoi == approx(exact)

    def enthalpy(T):
        copy.find_component(outlet).temperature.value = T
        return {"h": pyo.value(copy.find_component(outlet).enth_mol_phase_comp["Vap", "benzene"])}

    ports = {"T": outlet.temperature}, {"h": outlet.enth_mol_phase_comp["Vap", "benzene"]}
    law = sd.ComponentFunction("enthalpy", *ports, {"T": (340, 390)}, enthalpy)
    result = sd.refine(sd.Problem(m, [law], vapour), rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(exact, rel=1e-4))
    assert not result.warnings
