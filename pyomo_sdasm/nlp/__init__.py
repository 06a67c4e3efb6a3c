"""Any Pyomo model with grey boxes, to IPOPT and back. The only user of CasADi.

`translate` turns a model into one sparse `VectorFunction`; a `Program` says which of its rows are
minimised, bounded or substituted away; `Ipopt` solves a program.
"""
