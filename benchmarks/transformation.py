"""lbb.relax against the same LP written with Pyomo rules, and its growth with the nonzeros."""

import math
import time

import pyomo.environ as pyo
from common import in_fresh_process, instance, peak_megabytes, print_table
from pyomo.repn import generate_standard_repn

import pyomo_lbb as lbb


def with_rules(model):
    """RLT1 of a QAP without its zero products, as a careful Pyomo user would write it."""
    n = math.isqrt(len(model.x))
    terms = generate_standard_repn(model.objective.expr)
    groups = [range(k * n, k * n + n) for k in range(n)] + [range(k, n * n, n) for k in range(n)]

    def compatible(i, j):
        return i // n != j // n and i % n != j % n

    def product_row(block, r, j):
        if j in groups[r]:
            return pyo.Constraint.Skip
        return (
            sum(block.X[min(i, j), max(i, j)] for i in groups[r] if compatible(i, j)) == model.x[j]
        )

    block = model.by_hand = pyo.Block()
    pairs = [(i, j) for j in model.x for i in range(j) if compatible(i, j)]
    block.X = pyo.Var(pairs, domain=pyo.NonNegativeReals)
    block.rows = pyo.Constraint(range(2 * n), range(n * n), rule=product_row)
    keys = (tuple(sorted((x.index(), y.index()))) for x, y in terms.quadratic_vars)
    block.cost = pyo.Objective(
        expr=sum(c * block.X[key] for c, key in zip(terms.quadratic_coefs, keys) if key in block.X)
    )


def measure(source, by_hand):
    problem = lbb.generators.qap(source) if isinstance(source, int) else lbb.read(source)
    model, relax = lbb.to_pyomo(problem), pyo.TransformationFactory("lbb.relax")
    relax.apply_to(lbb.to_pyomo(lbb.generators.qap(3)))  # loads the modules
    before, start = peak_megabytes(), time.perf_counter()
    with_rules(model) if by_hand else relax.apply_to(model)
    seconds, peak = time.perf_counter() - start, peak_megabytes()
    rows = model.by_hand.rows if by_hand else model.lbb.row_products
    nonzeros = len(rows) * math.isqrt(problem.size)
    return seconds, peak, peak - before, nonzeros


def table_row(label, source):
    ours, peer = (min(in_fresh_process(measure, source, hand) for _ in range(2)) for hand in (0, 1))
    seconds, peak, grown, nonzeros = ours
    assert nonzeros == peer[3]
    return (
        label,
        f"{nonzeros:,}",
        f"{seconds:.2f}",
        f"{seconds / peer[0]:.2f}",
        f"{1e6 * seconds / nonzeros:.1f}",
        f"{peak:.0f}",
        f"{2**20 * grown / nonzeros:.0f}",
    )


if __name__ == "__main__":
    cases = [("nug20", instance("qaplib/nug20.dat"))] + [(f"qap({n})", n) for n in (20, 27, 36)]
    print_table(
        ["Instance", "Nonzeros", "Seconds", "Over rules", "µs/nonzero", "Peak MB", "Bytes/nonzero"],
        (table_row(*case) for case in cases),
    )
