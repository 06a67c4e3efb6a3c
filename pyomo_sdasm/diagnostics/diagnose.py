"""The last stage of a transcription: refuse what cannot work, and note what looks wrong."""

from collections.abc import Sequence

from pyomo_sdasm.diagnostics import faults, likely_mistakes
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
    """The degrees of freedom, and `notes` extended by further warnings. Raises on any fault.

    `draft` has the equations as the user wrote them, and `final` those that are solved.
    """
    laws, optimising = faults.find_laws(draft), final.optimising
    faults.refuse_determined_outputs(laws, optimising)
    faults.refuse_reserved_names(draft)
    faults.refuse_listed_dynamics(draft)
    faults.refuse_undetermined_goals(draft)
    faults.refuse_determined_controls(final, controls)
    notes = [*notes, *likely_mistakes.find(problem, draft)]
    freedom = faults.count_freedom(final, laws)
    if optimising or freedom:
        faults.refuse_missing_links(final)
    if optimising and not freedom:
        faults.refuse_optimisation_without_freedom(laws, notes)
    if freedom and not optimising:
        faults.refuse_simulation_with_freedom(final, freedom, notes)
    if optimising and (states := faults.undetermined_names(final, Role.STATE)):
        notes.append(
            f"No initial condition for {quoted(states)}: the solver will choose the start."
        )
    return freedom, notes
