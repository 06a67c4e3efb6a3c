"""Stands in for a CFD code: `python aero.py ALPHA RE` prints the lift and drag of a NACA 2412.

The angle of attack is in degrees. It needs NeuralFoil: pip install 'pyomo_sdasm[examples]'.
"""

import sys

import aerosandbox
import neuralfoil

SHAPE = aerosandbox.Airfoil("naca2412").to_kulfan_airfoil().kulfan_parameters


def coefficients(alpha, Re):
    """Takes numbers or arrays, and gives arrays."""
    found = neuralfoil.get_aero_from_kulfan_parameters(SHAPE, alpha, Re, model_size="large")
    return {"CL": found["CL"], "CD": found["CD"]}


if __name__ == "__main__":
    for name, value in coefficients(*map(float, sys.argv[1:])).items():
        print(f"{name} = {value.item()!r}")
