"""The `sdasm` command. Each command imports what it needs when it runs, so help is instant."""

import click

from pyomo_sdasm import __version__
from pyomo_sdasm.cli import authoring, runs, studies


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="sdasm")
def main() -> None:
    """Solve Pyomo.DAE models that hold an expensive function, from few evaluations of it.

    MODEL is a bundled name (see `sdasm models`) or file.py[:function].

    \b
    Examples:
      sdasm refine hypersonic-sim --out runs/demo     refine a bundled model
      sdasm report runs/demo                          look at the run
      sdasm new glider && sdasm check glider.py       start a model of your own
    """


for command in (runs.refine, runs.solve, runs.resume, runs.ask, runs.tell, runs.replay):
    main.add_command(command)
for command in (runs.predict, runs.models, authoring.new, authoring.check):
    main.add_command(command)
for command in (studies.compare, studies.report, studies.paper):
    main.add_command(command)
