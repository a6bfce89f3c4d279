"""The textbook models through Pyomo, beside SCIP and HiGHS. Each run has a fresh process."""

import argparse
import time

import pyomo.environ as pyo
from common import fresh_processes, print_table, warm_up
from league import as_percent, gap_of
from league_runs import NO_ANSWER, Outcome
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.repn import generate_standard_repn
from textbook_models import MODELS

from pyomo_lbb.support.threads import processors

SOLVERS = {"lbb": "lbb", "SCIP": "scip_direct", "by_hand": "highs"}


def by_hand(m):
    """What a user does without us. Each product needs a binary factor and a bounded one."""
    originals, made = (
        list(m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)),
        {},
    )
    m.products, m.envelopes = pyo.VarList(), pyo.ConstraintList()

    def product(x, y):
        x, y = (x, y) if x.is_binary() else (y, x)
        key = frozenset((id(x), id(y)))
        if x.is_binary() and x is y:
            return x
        if key not in made:
            if None in y.bounds:
                fbbt(m, max_iter=2)
            if not x.is_binary() or None in y.bounds:
                raise ValueError("no exact envelope")
            w = made[key] = m.products.add()
            w.bounds = min(y.lb, 0), max(y.ub, 0)
            for row in (
                w <= y.ub * x,
                w <= y - y.lb * (1 - x),
                w >= y - y.ub * (1 - x),
                *[w >= y.lb * x] * bool(y.lb),
            ):
                m.envelopes.add(row)
        return made[key]

    for part in originals:
        is_row = part.ctype is pyo.Constraint
        terms = generate_standard_repn(part.body if is_row else part.expr)
        if terms.nonlinear_expr is not None:
            raise ValueError("not quadratic")
        if terms.quadratic_vars:
            body = terms.constant + sum(
                c * v for c, v in zip(terms.linear_coefs, terms.linear_vars)
            )
            body += sum(
                c * product(*pair)
                for c, pair in zip(terms.quadratic_coefs, terms.quadratic_vars)
                if c
            )
            part.set_value((part.lb, body, part.ub) if is_row else body)
    return m


def run(family, seed, solver, seconds, gap=None):
    """The time includes whatever a first solve must import and load."""
    model, start = family(seed), time.perf_counter()
    options = {"rel_gap": gap or 1e-6} if gap or solver != "lbb" else {}
    options |= {"solver_options": {"display/verblevel": 0}} if solver == "SCIP" else {"threads": 1}
    try:
        result = SolverFactory(SOLVERS[solver]).solve(
            by_hand(model) if solver == "by_hand" else model,
            time_limit=seconds,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **options,
        )
    except Exception:  # each has its own way to refuse a model
        return NO_ANSWER
    is_proved = result.termination_condition.name in (
        "convergenceCriteriaSatisfied",
        "provenInfeasible",
    )
    seconds = time.perf_counter() - start
    return Outcome(is_proved, seconds, result.incumbent_objective, result.objective_bound)


def cell(outcome):
    if outcome == NO_ANSWER:
        return "refused"
    return f"**{outcome.seconds:.1f}**" if outcome.is_proved else as_percent(gap_of(outcome))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="families; by default all")
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    options = parser.parse_args()
    families = [f for f in MODELS if f.__name__ in options.names or not options.names]
    warm_up()
    with fresh_processes(processors()) as pool:
        jobs = {
            (f, solver): [pool.submit(run, f, s, solver, options.seconds) for s in options.seeds]
            for f in families
            for solver in options.solvers
        }

        def rows():
            for f in families:
                runs = (jobs[f, solver] for solver in options.solvers)
                yield f"`{f.__name__}`", *(", ".join(cell(j.result()) for j in r) for r in runs)
            every = ([j.result() for f in families for j in jobs[f, s]] for s in options.solvers)
            yield "Proved", *(f"{sum(o.is_proved for o in r)} of {len(r)}" for r in every)

        print_table(("Model", *options.solvers), rows())


if __name__ == "__main__":
    main()
