"""Grey boxes as a user would write them."""

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix


def grey_box(model, inputs=None, outputs=None):
    block = ExternalGreyBoxBlock(concrete=True)
    block.set_external_model(model, inputs, outputs)
    return block


class Cube(ExternalGreyBoxModel):
    """y = u^3, with no Hessian."""

    def input_names(self):
        return ["u"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, input_values):
        (self.u,) = input_values

    def evaluate_outputs(self):
        return np.array([self.u**3])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[3 * self.u**2]])


class Circle(ExternalGreyBoxModel):
    """a^2 + b^2 = 2 as an equality, and a b as an output, with Hessians."""

    def input_names(self):
        return ["a", "b"]

    def equality_constraint_names(self):
        return ["circle"]

    def output_names(self):
        return ["product"]

    def set_input_values(self, input_values):
        self.a, self.b = input_values

    def set_equality_constraint_multipliers(self, multipliers):
        (self.on_circle,) = multipliers

    def set_output_constraint_multipliers(self, multipliers):
        (self.on_product,) = multipliers

    def evaluate_equality_constraints(self):
        return np.array([self.a**2 + self.b**2 - 2])

    def evaluate_outputs(self):
        return np.array([self.a * self.b])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[2 * self.a, 2 * self.b]])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[self.b, self.a]])

    def evaluate_hessian_equality_constraints(self):
        return coo_matrix(2 * self.on_circle * np.eye(2))

    def evaluate_hessian_outputs(self):
        return coo_matrix(([self.on_product], ([1], [0])), (2, 2))


class Bowl(ExternalGreyBoxModel):
    """The objective (u - 3)^2."""

    def input_names(self):
        return ["u"]

    def has_objective(self):
        return True

    def set_input_values(self, input_values):
        (self.u,) = input_values

    def evaluate_objective(self):
        return (self.u - 3) ** 2

    def evaluate_grad_objective(self):
        return np.array([2 * (self.u - 3)])
