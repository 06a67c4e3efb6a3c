"""What a user may add to a true function: its derivatives, or a cheap model."""

import zlib

import numpy as np


def _unit(function, inputs):
    return np.array(
        [(inputs[n] - low) / (high - low) for n, (low, high) in function.domain.items()]
    )


def _wave(function, name, frequency):
    """A slow wave across the domain, in a direction that follows from the output's name."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    direction, phase = rng.standard_normal(len(function.inputs)), rng.uniform(0, 2 * np.pi)
    direction *= frequency / np.linalg.norm(direction)
    return lambda inputs: np.sin(direction @ _unit(function, inputs) + phase)


def gradients(function):
    """Derivatives by central differences, in place of an adjoint solver."""

    def truth(**inputs):
        found = dict(function.truth(**inputs))
        for name, (low, high) in function.domain.items():
            h = 1e-6 * (high - low)
            ahead, behind = (function.truth(**inputs | {name: inputs[name] + s}) for s in (h, -h))
            found |= {f"d{o}/d{name}": (ahead[o] - behind[o]) / (2 * h) for o in function.outputs}
        return found

    return {"truth": truth, "gradients": True}


def cheap(function):
    """A cheap model with the right features, which is 10% to 20% too low."""
    waves = {name: _wave(function, name, 3.0) for name in function.outputs}

    def rough(**inputs):
        true = function.truth(**inputs)
        return {name: true[name] * (0.85 + 0.05 * wave(inputs)) for name, wave in waves.items()}

    return {"cheap": rough}


def useless(function):
    """A cheap model of the right size that is otherwise unrelated to the true function."""
    middle = function.truth(**{name: np.mean(ends) for name, ends in function.domain.items()})
    waves = {name: _wave(function, name, 9.0) for name in function.outputs}
    return {
        "cheap": lambda **at: {n: middle[n] * (1 + 0.7 * wave(at)) for n, wave in waves.items()}
    }


AIDS = {"gradients": gradients, "cheap": cheap, "useless": useless}
