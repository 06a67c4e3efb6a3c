from pyomo_sdasm.cli import main

main(prog_name="sdasm")
