"""Radau collocation by `dae.collocation`, with its wrong cases corrected or refused."""

import contextlib
import itertools
import logging
import re
import traceback
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.piecewise import Piecewise
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc
from pyomo.network.plugins.expand_arcs import ExpandArcs

from pyomo_sdasm.errors import ModelError, missing_library, quoted
from pyomo_sdasm.modeling.phase import MAX_POINTS
from pyomo_sdasm.modeling.problem import MAX_VARIABLES
from pyomo_sdasm.pyomo_private import rule_of
from pyomo_sdasm.structure.axes import refuse_mixed_axes
from pyomo_sdasm.structure.mesh import Axis, collocate, own_mesh, steady_mesh
from pyomo_sdasm.structure.series import all_series, time_place
from pyomo_sdasm.structure.timeline import Timeline
from pyomo_sdasm.transcription import integrals
from pyomo_sdasm.transcription.listed_edits import Edits
from pyomo_sdasm.transcription.params import params_extended
from pyomo_sdasm.transcription.rules import Rules


def discretise(
    model: Any, axes: Sequence[Axis], controls: Collection[int]
) -> tuple[Timeline, list[integrals.Integrand], list[str]]:
    """Discretise `model` along its time axes, in place. The texts say what was assumed.

    `controls` holds the ids of the variables that the user has declared as such.
    """
    times = [axis.time for axis in axes]
    _refuse_piecewise(model)
    if all(time.get_discretization_info() for time in times):
        return _as_given(model, axes)
    _refuse_oversized(model, axes)
    for time in times:
        _refuse_second_derivatives(model, time)
        _refuse_unexpandable(model, time)
    refuse_mixed_axes(model, times)
    with _rule_errors_explained(), contextlib.ExitStack() as stack:
        for time in times:
            stack.enter_context(params_extended(model, time))
        integrals.extend_to_space(model)
        rules, edits = Rules(model, times), [Edits(model, time) for time in times]
        aside = integrals.reclassify(model)
        timeline = Timeline([collocate(model, axis) for axis in axes])
        integrands = [
            integrand
            for integral, mesh in itertools.product(aside, timeline.meshes)
            if integral.get_continuousset() is mesh.time
            for integrand in integrals.integrate(integral, mesh)
        ]
        notes = [note for each in edits for note in each.spread(controls)]
        refuse_mixed_axes(model, times)
        rules.refuse_gaps()
        rules.rebuild_stale()
        _expand_arcs(model)
    return timeline, integrands, notes


def _as_given(model: Any, axes: Sequence[Axis]) -> tuple[Timeline, list[Any], list[str]]:
    _expand_arcs(model)
    notes = []
    if sets := [each.name for each in model.component_objects(ContinuousSet, active=True)]:
        notes.append(
            f"The model came discretised in {quoted(sets)}, so the mesh's error is not covered: the"
            " answer and its error estimate are for that mesh. Check them on a finer one."
        )
    return Timeline([*map(own_mesh, axes)] or [steady_mesh()]), [], notes


def _expand_arcs(model: Any) -> None:
    if any(True for _ in model.component_data_objects(Arc, active=True)):
        ExpandArcs().apply_to(model)


def _refuse_piecewise(model: Any) -> None:
    """One that is only linear inequalities, as a convex lower bound is, can stay."""
    blocks = model.component_objects((Piecewise, pyo.Block))
    for table in [block for block in blocks if isinstance(block, Piecewise)]:
        if not any(member.active for member in table.values()):
            table.parent_block().del_component(table)  # Pyomo would still build it at new times
        for member in table.values() if table.parent_block() is not None else ():
            discrete = [v for v in member.component_data_objects(pyo.Var) if not v.is_continuous()]
            if member.active and (discrete or list(member.component_objects(pyo.SOSConstraint))):
                raise ModelError(
                    f"'{table.name}' is a Piecewise, which needs a solver for integer variables."
                    " It is a table: deactivate it, and declare it as a ComponentFunction whose"
                    " truth interpolates, as numpy.interp does."
                )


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
        if isinstance(error, OSError):
            raise ModelError(f"{missing_library(which, error)}.") from error
        if unset := re.search(r"uninitialized \w+ object (.+)", cause):
            raise ModelError(
                f"{which} needs the value of '{unset[1]}', which has none at that new time point."
                " Give that variable initialize=, use it without value(), or discretise the model"
                " yourself."
            ) from error
        raise ModelError(
            f"{which} failed at a new time point ({type(error).__name__}: {cause}). Every rule"
            " indexed by time must work at any time, not only at those listed."
        ) from error


def _refuse_oversized(model: Any, axes: Sequence[Axis]) -> None:
    sizes = []
    for axis in axes:
        points = max(axis.nfe, len(axis.time) - 1, len(axis.ends) - 1) * axis.ncp
        if points > MAX_POINTS:
            raise ModelError(
                f"The mesh would have {points} collocation points, past the limit of {MAX_POINTS}."
                f" List fewer times in '{axis.time.name}', or lower nfe or ncp."
            )
        variables = all_series(model, [axis.time], (pyo.Var, DerivativeVar))
        sizes.append((sum(not series.static for series in variables), points))
    if (total := sum(width * points for width, points in sizes)) > MAX_VARIABLES:
        parts = (f"{n} variables at each of {points} collocation points" for n, points in sizes)
        raise ModelError(
            f"{' and '.join(parts)} make {total}, past the limit of {MAX_VARIABLES}. Lower nfe or"
            " ncp."
        )


def _refuse_second_derivatives(model: Any, time: Any) -> None:
    for derivative in list(model.component_objects(DerivativeVar)):
        sets = derivative.get_continuousset_list()
        if len(sets) < 2 or not any(wrt is time for wrt in sets):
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
    """Whether it is indexed by a set derived from time, such as `m.t - [0]`."""
    if not component.is_indexed() or time_place(component, time) is not None:
        return False
    return any(s is time for s in component.index_set().subsets(expand_all_set_operators=True))
