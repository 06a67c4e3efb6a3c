"""The last stage of a transcription: refuse what cannot work, and note what looks wrong."""

from collections.abc import Sequence

from pyomo_sdasm.diagnostics import faults, likely_mistakes
from pyomo_sdasm.diagnostics.space import doubtful_derivatives
from pyomo_sdasm.errors import quoted
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.series import Series


def diagnose(
    problem: Problem,
    draft: Structure,
    final: Structure,
    controls: Sequence[Series],
    notes: list[str],
) -> tuple[int, list[str]]:
    """The degrees of freedom, and `notes` with more. `draft` has the equations as written."""
    laws, optimising = faults.find_laws(draft), final.optimising
    faults.refuse_determined_outputs(laws, optimising)
    faults.refuse_reserved_names(draft)
    faults.refuse_listed_dynamics(draft)
    faults.refuse_loose_goals(draft)
    faults.refuse_false_controls(final, controls)
    notes = [*notes, *likely_mistakes.find(problem, draft), *doubtful_derivatives(draft)]
    freedom = faults.count_freedom(final, laws)
    if optimising or freedom:
        faults.refuse_missing_links(final)
    if optimising and not freedom:
        faults.refuse_rigid_optimisation(laws, notes)
    if freedom and not optimising:
        faults.refuse_loose_simulation(final, freedom, notes)
    if optimising and (states := faults.left_open(final, Role.STATE)):
        notes.append(
            f"No initial condition for {quoted(states)}: the solver will choose the start."
        )
    return freedom, notes
