"""Optimal control of a scaled IDAES flowsheet with two units."""

import io

import pyomo.environ as pyo
from idaes.core.util.scaling import calculate_scaling_factors
from idaes.models.unit_models import CSTR
from pyomo.dae import Integral
from pyomo.network import Arc
from pytest import approx

import pyomo_sdasm as sd
from examples.idaes_flowsheet import START, flowsheet, kinetics, specify


def two_tanks():
    """Heat the second tank, at a price, so that less ester leaves it."""
    m = flowsheet()
    specify(m)
    m.fs.second = CSTR(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        has_equilibrium_reactions=False,
        has_heat_transfer=True,
    )
    m.fs.pipe = Arc(source=m.fs.tank.outlet, destination=m.fs.second.inlet)
    m.fs.second.volume.fix(0.01)
    m.fs.second.heat_duty[:].setlb(0)
    for tank in (m.fs.tank, m.fs.second):
        inside = tank.control_volume.properties_out[0]
        inside.temperature.fix(300)
        for name in START:
            inside.conc_mol_comp[name].fix(20 if name == "NaOH" else 1)

    def cost(fs, t):
        return (
            fs.second.outlet.conc_mol_comp[t, "EthylAcetate"] + 1e-11 * fs.second.heat_duty[t] ** 2
        )

    m.fs.cost = Integral(m.fs.time, wrt=m.fs.time, rule=cost)
    m.objective = pyo.Objective(expr=m.fs.cost)
    calculate_scaling_factors(m)
    return m


def printed(m):
    m.pprint(stream := io.StringIO())
    return stream.getvalue()


def test_a_rate_constant_in_a_controlled_flowsheet():
    m = two_tanks()
    own_law = sd.solve(sd.Problem(m, [], nfe=6), mesh_check=False)
    volume = m.fs.second.control_volume
    volume.reactions[:].arrhenius_eqn.deactivate()
    law = sd.ComponentFunction(
        "constant",
        {"T": volume.properties_out[:].temperature},
        {"k": volume.reactions[:].k_rxn},
        {"T": (298, 324)},
        lambda T: {"k": kinetics(T, 1, 1)["rate"]},
    )
    before = printed(m)
    result = sd.refine(sd.Problem(m, [law], nfe=6), budget=5, mesh_check=False)
    heat = "fs.second.control_volume.heat"
    assert result.qoi == approx(own_law.qoi, rel=1e-4)
    assert result.trajectory[heat].max() == approx(own_law.trajectory[heat].max(), rel=1e-2)
    assert result.roles[heat] == "control"
    assert printed(m) == before
