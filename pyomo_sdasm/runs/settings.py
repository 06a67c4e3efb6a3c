"""The options of a run."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from pyomo_sdasm.acquisition.situation import Strategy
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.surrogates.kernels import KERNELS, Kernel, profile_of
from pyomo_sdasm.tables.records import MAX_SAMPLES

MAX_CANDIDATES = 100_000
PROFILE = "kernel_profile"
STRATEGIES = ("sd", "meb", "lh", "variance", "solution")
_CHOICES = {
    "preset": ("default", "paper"),
    "strategy": STRATEGIES,
    "sensitivity": ("direct", "tracking"),
    "kernel": tuple(KERNELS),
}
_RANGES = {
    "budget": (0, MAX_SAMPLES),
    "seed": (0, 2**63),
    "initial": (2, MAX_SAMPLES),
    "candidates": (6, MAX_CANDIDATES),
    "retries": (0, 100),
    "max_failures": (1, MAX_SAMPLES),
}

OTHERS = "*"  # among tolerances by name, that of all other names
ByName = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Tolerance:
    """The error that is allowed in a number. It is false if none was given."""

    rtol: float | None = None
    atol: float | None = None

    def __call__(self, value: float) -> float:
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(value))

    def __bool__(self) -> bool:
        return bool(self.rtol or self.atol)


@dataclass(frozen=True)
class Tolerances:
    """As the user gives them: for all quantities, or by name."""

    rtol: ByName = None
    atol: ByName = None

    def __getitem__(self, name: str) -> Tolerance:
        tables = map(by_name, (self.rtol, self.atol))
        return Tolerance(*(table.get(name, table.get(OTHERS)) for table in tables))

    def __bool__(self) -> bool:
        return any([*by_name(self.rtol).values(), *by_name(self.atol).values()])


def by_name(given: ByName) -> dict[str, float]:
    return {} if given is None else dict(given) if isinstance(given, Mapping) else {OTHERS: given}


def _checked(name: str, given: Any) -> ByName:
    numbers_by_name = by_name(given)
    for key, number in numbers_by_name.items():
        if not isinstance(number, numbers.Real) or not 0 <= float(number) < math.inf:
            which = name if key == OTHERS else f"The {name} of {key!r}"
            raise InputError(f"{which} must be a number of at least 0, not {number!r}.")
    plain = {str(key): float(number) for key, number in numbers_by_name.items()}
    return plain.get(OTHERS) if plain.keys() <= {OTHERS} else plain


@dataclass(frozen=True)
class Settings:
    """As `refine` documents them. None leaves the choice to the preset."""

    budget: int = 20
    seed: int = 0
    initial: int | None = None
    strategy: str | Strategy = "sd"
    preset: str = "default"
    rtol: ByName = None
    atol: ByName = None
    sensitivity: str | None = None
    kernel: str | Kernel | None = None
    candidates: int | None = None
    retries: int = 0
    max_failures: int = 3
    mesh_check: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            given = getattr(self, name)
            own = (name == "strategy" and callable(given)) or (
                name == "kernel" and isinstance(given, Kernel)
            )
            if not (given is None or own or given in choices):
                raise InputError(f"Unknown {name} {given!r}. Choose from {', '.join(choices)}.")
        for name, (least, most) in _RANGES.items():
            if (given := getattr(self, name)) is not None:
                if not isinstance(given, numbers.Integral) or not least <= int(given) <= most:
                    raise InputError(
                        f"{name} must be a whole number from {least} to {most}, not {given!r}."
                    )
                object.__setattr__(self, name, int(given))
        for name in ("rtol", "atol"):
            object.__setattr__(self, name, _checked(name, getattr(self, name)))

    @classmethod
    def known(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The options that are not None. Refuses an unknown name."""
        names = [field.name for field in fields(cls)]
        for name in options.keys() - set(names):
            raise InputError(f"Unknown option '{name}'. The options are {', '.join(names)}.")
        return {name: given for name, given in options.items() if given is not None}

    def to_data(self) -> dict[str, Any]:
        """Code is not stored. A run that used the user's own must be given it again."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        own = {PROFILE: profile_of(self.kernel)} if isinstance(self.kernel, Kernel) else {}
        return own | {
            k: v if v is None or isinstance(v, (str, int, float, dict)) else "custom"
            for k, v in values.items()
        }

    @property
    def tolerance(self) -> Tolerances:
        return Tolerances(self.rtol, self.atol)
