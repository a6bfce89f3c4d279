"""Bound a quadratic assignment problem, then solve it, with nothing but an LP/MILP solver."""

import pyomo.environ as pyo

import pyomo_lbb as lbb

model = lbb.to_pyomo(lbb.generators.qap(6, seed=2))
relax = pyo.TransformationFactory("lbb.relax")
highs = pyo.SolverFactory("highs")

for method in ("lbb_prime", "exlbb"):
    relaxed = relax.create_using(model, method=method)
    highs.solve(relaxed, options={"solver": "ipx"})  # far faster than simplex on these LPs
    print(f"{method:10} bound   {pyo.value(relaxed.lbb.objective):.2f}")

relax.apply_to(model, keep_integrality=True)
pyo.SolverFactory("highs").solve(model)
print(f"{'MILP':10} optimum {pyo.value(model.lbb.objective):.2f}")
