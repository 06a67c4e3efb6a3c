"""The reference for speed: the paper's control study, written in CasADi and NumPy alone.

The same job as `sdasm refine hypersonic-ocp --preset paper --budget 14`. The program is scaled by
hand and built once, with the surrogate's centres and coefficients as its parameters.
"""

import json
import sys
from math import radians

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse.linalg import splu

NFE, NCP, BUDGET, FIRST = 60, 3, 14, 4
LOWER, UPPER = np.radians([-5, -15]), np.radians([25, 10])
START = np.array([0, 80, 5, 0, radians(20), 0, radians(-10), 0])
SIZES = np.array([5000, 80, 5, 0.1, 0.3, 0.01, 0.2, 1e-3])
U_SIZE, T_SIZE = 1e-5, 2000
N = NFE * NCP


def truth(points):
    a, d = points.T
    drag = 0.012 - 0.01 * a + 0.6 * a**2 - 0.02 * d + 0.12 * d**2
    return np.column_stack([-0.04 + 0.8 * a + 0.13 * d, drag, 0.1745 - a - d])


def wendland(r):
    return (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3


def gram(left, right):
    return wendland(np.linalg.norm(left[:, None] - right, axis=2) / 3)


def vehicle():
    """Scaled rates and path constraints, with `shift` added to the surrogate's coefficients."""
    z, u, shift = ca.SX.sym("z", 8), ca.SX.sym("u"), ca.SX.sym("shift", 3)
    p = ca.SX.sym("p", 5 * BUDGET)
    _, h, v, gamma, alpha, q, delta, rate = ca.vertsplit(z * SIZES)
    table = ca.reshape(p, 5, BUDGET)
    r = ca.sqrt((table[0, :] - alpha) ** 2 + (table[1, :] - delta) ** 2 + 1e-30) / 3
    rho = 1.225e9 * ca.exp(-0.14 * h)
    pressure = rho * v**2 / 2
    lift, drag, moment = ca.vertsplit(pressure * 4.4e-6 * (table[2:, :] @ wendland(r).T + shift))
    g, radius = 3.986e5 / (6371 + h) ** 2, 6371 + h
    turn = lift / (1000 * v) + ca.cos(gamma) * (v / radius - g / v)
    along = -drag / 1000 - g * ca.sin(gamma)
    rates = [v * ca.cos(gamma), v * ca.sin(gamma), along, turn, q - turn]
    rates += [moment * 3.6e-3 / 247e-6, rate, u * U_SIZE]
    limits = ca.vertcat(37.356 * ca.sqrt(rho) * v**3 / 7e6, pressure / 40e6)
    return ca.Function("f", [z, u, shift, p], [ca.vertcat(*rates) / SIZES, limits], {"cse": True})


def main(seed=0):
    nodes = ca.collocation_points(NCP, "radau")
    slopes, _, quadrature = (np.array(part) for part in ca.collocation_coeff(nodes))
    quadrature = np.tile(quadrature.ravel(), NFE) / NFE
    times = (np.arange(NFE)[:, None] + nodes).ravel() / NFE

    f, p = vehicle(), ca.MX.sym("p", 5 * BUDGET)
    start, z, u, T, shift = (ca.MX.sym("e", *s) for s in [(8,), (8, NCP), (), (), (3, NCP)])
    rates, limits = f.map(NCP)(z, u, shift, p)
    defects = ca.horzcat(start, z) @ slopes - T * T_SIZE / NFE * rates
    element = ca.Function("e", [start, z, u, T, shift, p], [ca.vec(defects), ca.vec(limits)])
    element = element.expand()

    w, shifts = ca.MX.sym("w", 8 * N + NFE + 1), ca.MX.sym("shifts", 3, N)
    Z, U, T = ca.reshape(w[: 8 * N], 8, N), w[8 * N : -1].T, w[-1]
    starts = ca.horzcat(START / SIZES, Z[:, NCP - 1 : -1 : NCP])
    defects, limits = (ca.vec(part) for part in element.map(NFE)(starts, Z, U, T, shifts, p))
    rows = ca.Function("rows", [w, shifts, p], [ca.vertcat(defects, limits)])
    nlp = {"x": w, "p": p, "f": -100 * Z[0, -1], "g": rows(w, 0, p)}
    quiet = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 200}
    quiet |= {"mumps_permuting_scaling": 0, "mumps_pivot_order": 0, "warm_start_init_point": "yes"}
    quiet |= {f"warm_start_{kind}bound_push": 1e-6 for kind in ("", "slack_", "mult_")}
    options = {"expand": True, "print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
    solver = ca.nlpsol("solver", "ipopt", nlp, options | {"ipopt": quiet})
    linearised = ca.Function(
        "linearised", [w, shifts, p], [ca.jacobian(defects, w), ca.jacobian(defects, shifts)]
    )

    low, high = np.full((2, N, 8), np.inf) * [[[-1]], [[1]]]
    low[:, 1], high[-1, 1] = 20, 21
    low[:, [3, 4, 6]], high[:, [3, 4, 6]] = np.radians([[-30, -5, -10], [30, 20, 10]])
    free = np.full(NFE, np.inf)
    bounds = {
        "lbx": np.r_[(low / SIZES).ravel(), -free, 100 / T_SIZE],
        "ubx": np.r_[(high / SIZES).ravel(), free, 5000 / T_SIZE],
        "lbg": np.r_[np.zeros(8 * N), np.full(2 * N, -np.inf)],
        "ubg": np.r_[np.zeros(8 * N), np.ones(2 * N)],
    }
    state_weights = np.outer(quadrature, [1e-3, 10, 0, 0, 10, 0, 0, 0] * SIZES**2).ravel()
    tracking = sparse.diags(np.r_[state_weights, [1e8 * U_SIZE**2 / NFE] * NFE, 1e-3 * T_SIZE**2])

    rng = np.random.default_rng(seed)

    def hypercube(count):
        strata = rng.permuted(np.tile(np.arange(count), (2, 1)), axis=1).T
        return LOWER + (UPPER - LOWER) * (strata + rng.random((count, 2))) / count

    def simulate(parameters):
        push = radians(8) / 100**2 / U_SIZE
        controls = np.r_[np.zeros(6), [push] * 3, [-push] * 3, np.zeros(NFE - 12)]
        z, start, u = ca.MX.sym("z", 8 * NCP), ca.MX.sym("start", 8), ca.MX.sym("u")
        residual = element(start, ca.reshape(z, 8, NCP), u, 1, 0, parameters)[0]
        problem = ca.Function("r", [z, start, u], [residual]).expand()
        step = ca.rootfinder("step", "newton", problem, {"max_iter": 20, "error_on_fail": False})
        states = [np.tile(START / SIZES, NCP)]
        for control in controls:
            held = np.tile(states[-1][-8:], NCP)
            found = step(held, held[:8], control).full().ravel()
            flying = step.stats()["success"] and found[-7] * SIZES[1] > 20
            states.append(found if flying else held)
        return {"x0": np.r_[np.ravel(states[1:]), controls, 1]}

    points, guess = hypercube(FIRST), None
    while True:
        lower = cholesky(gram(points, points) + 1e-13 * np.eye(len(points)), lower=True)
        table = np.zeros((BUDGET, 5))
        table[: len(points)] = np.hstack([points, cho_solve((lower, True), truth(points))])
        if guess is None:
            guess = simulate(table.ravel())
            norms = np.sqrt((truth(points) * table[:FIRST, 2:]).sum(axis=0))
        found = solver(p=table.ravel(), **bounds, **guess)
        if not solver.stats()["success"]:
            raise SystemExit(solver.stats()["return_status"])
        guess = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        states = found["x"].full()[: 8 * N].reshape(N, 8) * SIZES

        by_w, by_shift = (part.sparse() for part in linearised(found["x"], 0, table.ravel()))
        kkt = sparse.bmat([[tracking, by_w.T], [by_w, None]], format="csc")
        right = np.zeros(kkt.shape[0])
        right[8 * (N - 1)] = -SIZES[0]
        weights = by_shift.T @ splu(kkt).solve(right)[w.numel() :]
        stakes, path = np.abs(weights.reshape(N, 3)) @ norms, states[:, [4, 6]]

        cross = solve_triangular(lower, gram(points, path), lower=True)
        variance = np.maximum(1 - (cross**2).sum(axis=0), 0)
        if len(points) == BUDGET:
            return {"qoi": states[-1, 0], "error_estimate": stakes @ np.sqrt(variance)}
        on_path = [np.interp(np.linspace(0, 1, 10), times, y) for y in path.T]
        candidates = np.vstack([np.transpose(on_path), hypercube(10)])
        known = solve_triangular(lower, gram(points, candidates), lower=True)
        novelty = 1 - (known**2).sum(axis=0)
        drop = (gram(path, candidates) - cross.T @ known) ** 2 / np.maximum(novelty, 1e-13)
        after = stakes @ np.sqrt(np.maximum(variance[:, None] - drop, 0))
        points = np.vstack(
            [points, candidates[np.argmin(np.where(novelty > 2e-13, after, np.inf))]]
        )


if __name__ == "__main__":
    print(json.dumps(main(*map(int, sys.argv[1:]))))
