"""Radau collocation by `dae.collocation`, with its silent surprises handled or refused."""

import contextlib
import logging
import traceback
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.piecewise import Piecewise
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc
from pyomo.network.plugins.expand_arcs import ExpandArcs

from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.modeling.problem import MAX_POINTS, MAX_VARIABLES
from pyomo_sdasm.pyomo_private import integrand_of, rule_of
from pyomo_sdasm.structure.mesh import Axis, Mesh, collocate
from pyomo_sdasm.structure.series import all_series, as_tuple, time_place
from pyomo_sdasm.transcription.listed_edits import Edits
from pyomo_sdasm.transcription.params import params_extended
from pyomo_sdasm.transcription.rules import Rules


class Discretised(NamedTuple):
    mesh: Mesh
    integrands: list[list[Any]]  # of each Integral, at each point after the start
    notes: list[str]  # what was assumed


def time_of(model: Any) -> Any:
    """The model's one ContinuousSet."""
    sets = list(model.component_objects(ContinuousSet, active=True))
    if not sets:
        raise ModelError(
            "The model has no ContinuousSet, and needs one for time, such as"
            " m.t = ContinuousSet(bounds=(0, 10))."
        )
    if len(sets) > 1:
        raise ModelError(
            f"The model has {len(sets)} ContinuousSets ({quoted(s.name for s in sets)}), and needs"
            " exactly one, for time. Write any other dimension as an ordinary Set with finite"
            " differences."
        )
    if sets[0].get_discretization_info():
        raise ModelError(
            f"'{sets[0].name}' is already discretised. Leave out the transformation, and pass nfe"
            " and ncp to the Problem."
        )
    return sets[0]


def discretise(model: Any, axis: Axis, controls: Collection[int]) -> Discretised:
    """Discretise `model` along one axis, in place.

    `controls` holds the ids of the variables that the user has declared as such.
    """
    time = axis.time
    _refuse_oversized(model, time, max(axis.nfe, len(time) - 1, len(axis.ends) - 1) * axis.ncp)
    _refuse_second_derivatives(model, time)
    _refuse_unexpandable(model, time)
    with _rule_errors_explained(), params_extended(model, time):
        rules, edits = Rules(model, time), Edits(model, time)
        integrals = _set_integrals_aside(model)
        mesh = collocate(model, axis)
        integrands = [values for integral in integrals for values in _integrate(integral, mesh)]
        notes = edits.spread(controls)
        rules.refuse_gaps()
        rules.rebuild_stale()
        if any(True for _ in model.component_data_objects(Arc, active=True)):
            ExpandArcs().apply_to(model)
    return Discretised(mesh, integrands, notes)


@contextlib.contextmanager
def _rule_errors_explained() -> Iterator[None]:
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            yield
    except ModelError:
        raise
    except Exception as error:
        owners = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        names = [owner.name for owner in owners if isinstance(owner, IndexedComponent)]
        which = f"The rule of '{names[0]}'" if names else "A rule"
        cause = " ".join(str(error).split())
        raise ModelError(
            f"{which} failed at a new time point ({type(error).__name__}: {cause}). Every rule"
            " indexed by time must work at any time, not only at those listed."
        ) from error


def _refuse_oversized(model: Any, time: Any, points: int) -> None:
    if points > MAX_POINTS:
        raise ModelError(
            f"The mesh would have {points} collocation points, past the limit of {MAX_POINTS}."
            f" List fewer times in '{time.name}', or lower nfe or ncp."
        )
    width = sum(not s.static for s in all_series(model, time, (pyo.Var, DerivativeVar)))
    if width * points > MAX_VARIABLES:
        raise ModelError(
            f"{width} variables at each of {points} collocation points make {width * points}, past"
            f" the limit of {MAX_VARIABLES}. Lower nfe or ncp."
        )


def _refuse_second_derivatives(model: Any, time: Any) -> None:
    for derivative in list(model.component_objects(DerivativeVar)):
        if sum(wrt is time for wrt in derivative.get_continuousset_list()) < 2:
            continue
        if derivative.parent_block().active:
            raise ModelError(
                f"'{derivative.name}' is a second derivative, which Radau collocation gets wrong."
                " Add a state for the first derivative, and differentiate that."
            )
        derivative.parent_block().reclassify_component_type(derivative, pyo.Var)


def _refuse_unexpandable(model: Any, time: Any) -> None:
    for component in model.component_objects((pyo.Var, pyo.Constraint, pyo.Block), active=True):
        if _is_indexed_by_part_of(component, time):
            raise ModelError(
                f"'{component.name}' is indexed by a set made from '{time.name}', which Pyomo does"
                f" not extend to the mesh. Index it by '{time.name}' itself, and use Skip."
            )
    for box in model.component_objects(ExternalGreyBoxBlock):
        if time_place(box, time) is not None:
            raise ModelError(
                f"Grey box '{box.name}' is indexed by time, which Pyomo cannot expand. Build a"
                " scalar one in the rule of a time-indexed Block instead."
            )
    for block in model.component_objects(pyo.Block, active=True):
        by_hand = rule_of(block) is None and not block.is_reference()
        if by_hand and not isinstance(block, Piecewise) and time_place(block, time) is not None:
            raise ModelError(
                f"Block '{block.name}' is indexed by time and has no rule, so it would be empty"
                " between the listed times. Fill it in a rule."
            )


def _is_indexed_by_part_of(component: Any, time: Any) -> bool:
    """As by `m.t - [0]`."""
    if not component.is_indexed() or time_place(component, time) is not None:
        return False
    return any(s is time for s in component.index_set().subsets(expand_all_set_operators=True))


def _set_integrals_aside(model: Any) -> list[Any]:
    """As plain Expressions Pyomo leaves them alone, and does not rebuild the objective either."""
    integrals = list(model.component_objects(Integral))
    for integral in integrals:
        integral.parent_block().reclassify_component_type(integral, pyo.Expression)
    return integrals


def _integrate(integral: Any, mesh: Mesh) -> Iterator[list[Any]]:
    """Use the Radau weights, and yield each member's integrand at the points.

    Pyomo's trapezoid rule is of low order, and optimisers exploit it.
    """
    integrand, block, place = integrand_of(integral), integral.parent_block(), integral.loc
    for index, member in integral.items():
        before, after = as_tuple(index)[:place], as_tuple(index)[place:]
        values = [integrand(block, *before, t, *after) for t in mesh.keys[1:]]
        member.set_value(sum(w * value for w, value in zip(mesh.weights[1:].tolist(), values)))
        yield values
