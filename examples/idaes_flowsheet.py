"""How much ester leaves an IDAES stirred tank unreacted as it starts up? The rate law is costly.

python examples/idaes_flowsheet.py
"""

import math

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.dae import Integral

import pyomo_sdasm as sd
from pyomo_sdasm.interop.idaes import RefinedSurrogate

END = 60  # s
FEED = {"H2O": 55388, "NaOH": 600, "EthylAcetate": 500, "SodiumAcetate": 0, "Ethanol": 0}  # mol/m^3
START = {"NaOH": 20, "EthylAcetate": 20, "SodiumAcetate": 0, "Ethanol": 0}


def kinetics(T, base, ester):
    """Stands in for a costly calculation. It is the package's own law, so that we can compare."""
    return {"rate": 3.132e6 * math.exp(-43000 / (8.314462618 * T)) * base * ester}


def flowsheet():
    """An ordinary dynamic flowsheet, not discretised: warm feed enters a cold, dilute tank."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=True, time_set=[0, END], time_units=pyo.units.s)
    m.fs.properties = SaponificationParameterBlock()
    m.fs.reactions = SaponificationReactionParameterBlock(property_package=m.fs.properties)
    m.fs.tank = CSTR(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        has_heat_of_reaction=True,
        has_equilibrium_reactions=False,
    )
    return m


def specify(m):
    """Fix the feed, the volume and the initial state."""
    tank, inside = m.fs.tank, m.fs.tank.control_volume.properties_out
    tank.inlet.flow_vol.fix(1e-3)
    tank.inlet.temperature.fix(315)
    tank.inlet.pressure.fix(101325)
    tank.volume.fix(0.03)
    for name in FEED:
        tank.inlet.conc_mol_comp[:, name].fix(FEED[name])
    for name in START:  # the package sets the water's concentration itself
        inside[0].conc_mol_comp[name].fix(START[name])
    inside[0].temperature.fix(299)


def ester_flow(fs, t):
    return fs.tank.outlet.flow_vol[t] * fs.tank.outlet.conc_mol_comp[t, "EthylAcetate"]


def problem(nfe=10):
    m = flowsheet()
    specify(m)
    inside, reactions = m.fs.tank.control_volume.properties_out, m.fs.tank.control_volume.reactions
    reactions[:].rate_expression.deactivate()  # the component function takes its place
    law = sd.ComponentFunction(
        "kinetics",
        inputs={
            "T": inside[:].temperature,
            "base": inside[:].conc_mol_comp["NaOH"],
            "ester": inside[:].conc_mol_comp["EthylAcetate"],
        },
        outputs={"rate": reactions[:].reaction_rate["R1"]},
        domain={"T": (298, 323), "base": (5, 150), "ester": (0.2, 40)},
        truth=kinetics,
    )
    m.fs.lost = Integral(m.fs.time, wrt=m.fs.time, rule=ester_flow, doc="ester lost [mol]")
    return sd.Problem(m, [law], qoi=m.fs.lost, nfe=nfe)


def main():
    result = sd.refine(problem(), budget=30, rtol=5e-3)
    print(result)
    RefinedSurrogate.from_result(result).save_to_file("kinetics.json", overwrite=True)
    return result


if __name__ == "__main__":
    main()
