"""The cheapest pair of stirred tanks that converts 90% of an ester. The rate law is costly.

python examples/idaes_steady.py
"""

import math

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc

import pyomo_sdasm as sd

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1, "Ethanol": 1}  # mol/m^3


def kinetics(T, c):
    """Stands in for a costly calculation. It is the package's own law, so that we can compare."""
    return {"rate": 3.132e6 * math.exp(-43000 / (8.314462618 * T)) * c**2}


def flowsheet():
    """An ordinary steady flowsheet: a heater and two tanks, with the duty and the volumes free."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    packages = {"property_package": fs.properties, "reaction_package": fs.reactions}
    fs.heater = Heater(property_package=fs.properties)
    fs.first, fs.second = (CSTR(**packages, has_heat_of_reaction=True) for _ in range(2))
    fs.warm = Arc(source=fs.heater.outlet, destination=fs.first.inlet)
    fs.partly = Arc(source=fs.first.outlet, destination=fs.second.inlet)

    fs.heater.inlet.flow_vol.fix(1e-3)
    fs.heater.inlet.temperature.fix(300)
    fs.heater.inlet.pressure.fix(101325)
    for name, concentration in FEED.items():
        fs.heater.inlet.conc_mol_comp[0, name].fix(concentration)
    fs.heater.heat_duty[0].setlb(0)
    for tank in (fs.first, fs.second):
        tank.volume[0].set_value(1e-3)
        tank.volume[0].setlb(1e-5)
    fs.second.outlet.conc_mol_comp[0, "EthylAcetate"].setub(10)
    volume = fs.first.volume[0] + fs.second.volume[0]
    fs.cost = pyo.Objective(expr=1e3 * volume + 1e-5 * fs.heater.heat_duty[0])
    return m


def problem():
    m = flowsheet()
    tanks = [tank.control_volume for tank in (m.fs.first, m.fs.second)]
    for tank in tanks:
        tank.reactions[0].rate_expression.deactivate()  # the component function takes its place
    law = sd.ComponentFunction(
        "kinetics",
        inputs={
            "T": [tank.properties_out[0].temperature for tank in tanks],
            "c": [tank.properties_out[0].conc_mol_comp["EthylAcetate"] for tank in tanks],
        },
        outputs={"rate": [tank.reactions[0].reaction_rate["R1"] for tank in tanks]},
        domain={"T": (299, 323), "c": (5, 100)},
        truth=kinetics,
    )
    return sd.Problem(
        m, [law], controls=[m.fs.heater.heat_duty, m.fs.first.volume, m.fs.second.volume]
    )


def main():
    result = sd.refine(problem(), budget=30, rtol=1e-3)
    print(result)
    print(result.limits.head(3))
    return result


if __name__ == "__main__":
    main()
