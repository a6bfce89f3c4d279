"""The instances on which the default solve is judged: the league and three kinds of models."""

import itertools as it

import large_models
import pyomo.environ as pyo
from common import INSTANCES, league, load
from textbook_models import MODELS, choose_one, start

import pyomo_lbb as lbb


def packing(seed=0, items=12, boxes=6):
    """Bin packing, with a cost for some pairs of items that share a box."""
    m, r = start(seed)
    x, weights = choose_one(m, items, boxes), [r.randint(5, 40) for _ in range(items)]
    m.used = pyo.Var(range(boxes), domain=pyo.Binary)
    capacity = int(sum(weights) / (boxes - 1.6))
    for b in range(boxes):
        m.rows.add(sum(w * x[i, b] for i, w in enumerate(weights)) <= capacity * m.used[b])
    pairs = {
        pair: r.randint(1, 25) for pair in it.combinations(range(items), 2) if r.random() < 0.55
    }
    shared = sum(c * x[i, b] * x[j, b] for (i, j), c in pairs.items() for b in range(boxes))
    m.goal = pyo.Objective(expr=60 * sum(m.used.values()) + shared)
    return m


def cases(seeds):
    """The name, the group and the source of each. ``problem_of`` takes the source."""
    yield from ((row["name"], "league", row["file"]) for row in league())
    for path in sorted(INSTANCES.glob("kcluster/*")):
        yield path.stem, "league", f"kcluster/{path.name}"
    for group, families in (("textbook", MODELS), ("small", large_models.SIZES)):
        yield from ((f"{f.__name__}({s})", group, (f, s)) for f in families for s in seeds)
    for seed in (100 * k + s for k in range(4) for s in seeds):
        yield f"packing({seed})", "packing", (packing, seed)


def problem_of(source):
    problem = load(source) if isinstance(source, str) else source[0](source[1])
    return problem if isinstance(problem, lbb.BQP) else lbb.from_pyomo(problem)
