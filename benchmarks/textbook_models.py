"""Textbook problems as a Pyomo user writes them, with made-up data.

Each takes a seed, and sizes that can be raised.
"""

import itertools as it
import math
import random

import pyomo.environ as pyo

MAX = pyo.maximize


def start(seed):
    m = pyo.ConcreteModel()
    m.rows = pyo.ConstraintList()
    return m, random.Random(seed)


def distances(r, n, digits=0):
    spots = [(r.uniform(0, 100), r.uniform(0, 100)) for _ in range(n)]
    return [[round(math.dist(a, b), digits) for b in spots] for a in spots]


def edges(r, n, density):
    return [e for e in it.combinations(range(n), 2) if r.random() < density]


def choose_one(m, items, options):
    m.x = pyo.Var(range(items), range(options), domain=pyo.Binary)
    for i in range(items):
        m.rows.add(sum(m.x[i, :]) == 1)
    return m.x


def densest_subgraph(seed=0, n=70, k=18):
    m, r = start(seed)
    m.x = x = pyo.Var(range(n), domain=pyo.Binary)
    m.rows.add(sum(x.values()) == k)
    m.goal = pyo.Objective(expr=sum(x[i] * x[j] for i, j in edges(r, n, 0.5)), sense=MAX)
    return m


def dispersion(seed=0, n=60, k=10):
    m, r = start(seed)
    d = distances(r, n, 2)
    m.x = x = pyo.Var(range(n), domain=pyo.Binary)
    m.rows.add(sum(x.values()) <= k)
    m.goal = pyo.Objective(
        expr=sum(d[i][j] * x[i] * x[j] for i, j in it.combinations(range(n), 2)), sense=MAX
    )
    return m


def hub_median(seed=0, n=15, hubs=3):
    m, r = start(seed)
    d, N, x = distances(r, n), range(n), choose_one(m, n, n)
    flow = [[r.randint(1, 30) * (i != j) for j in N] for i in N]
    m.rows.add(sum(x[k, k] for k in N) == hubs)
    for i, k in it.permutations(N, 2):
        m.rows.add(x[i, k] <= x[k, k])
    m.goal = pyo.Objective(
        expr=sum(
            flow[i][j] * (d[i][k] + 0.6 * d[k][h] + d[h][j]) * x[i, k] * x[j, h]
            for i, j in it.permutations(N, 2)
            for k in N
            for h in N
        )
    )
    return m


def plants_with_capacities(seed=0, machines=16, sites=6):
    m, r = start(seed)
    d, x, space = (
        distances(r, sites),
        choose_one(m, machines, sites),
        [r.randint(5, 30) for _ in range(machines)],
    )
    for k in range(sites):
        m.rows.add(sum(s * x[i, k] for i, s in enumerate(space)) <= int(1.3 * sum(space) / sites))
    flow = {e: r.randint(1, 20) for e in edges(r, machines, 0.6)}
    m.goal = pyo.Objective(
        expr=sum(r.randint(100, 2000) * v for v in x.values())
        + sum(
            f * d[k][h] * x[i, k] * x[j, h]
            for (i, j), f in flow.items()
            for k, h in it.permutations(range(sites), 2)
        )
    )
    return m


def equal_parts(seed=0, n=30, parts=3):
    m, r = start(seed)
    x = choose_one(m, n, parts)
    for k in range(parts):
        m.rows.add(sum(x[:, k]) == n // parts)
    m.goal = pyo.Objective(
        expr=sum(
            r.randint(1, 9) * (1 - sum(x[i, k] * x[j, k] for k in range(parts)))
            for i, j in edges(r, n, 0.3)
        )
    )
    return m


def parallel_machines(seed=0, jobs=30, machines=4):
    """Weighted completion times on unrelated machines, each with its jobs in Smith's order."""
    m, r = start(seed)
    x, w = choose_one(m, jobs, machines), [r.randint(1, 20) for _ in range(jobs)]
    p = [[r.randint(5, 50) for _ in range(machines)] for _ in range(jobs)]
    m.goal = pyo.Objective(
        expr=sum(w[j] * p[j][k] * x[j, k] for j, k in x)
        + sum(
            min(w[i] * p[j][k], w[j] * p[i][k]) * x[i, k] * x[j, k]
            for i, j in it.combinations(range(jobs), 2)
            for k in range(machines)
        )
    )
    return m


def balanced_teams(seed=0, people=18, teams=3, skills=3):
    m, r = start(seed)
    x, level = (
        choose_one(m, people, teams),
        [[r.randint(1, 10) for _ in range(people)] for _ in range(skills)],
    )
    for k in range(teams):
        m.rows.add(sum(x[:, k]) == people // teams)
    m.goal = pyo.Objective(
        expr=sum(
            (sum(v * x[i, k] for i, v in enumerate(row)) - sum(row) / teams) ** 2
            for row in level
            for k in range(teams)
        )
    )
    return m


def tour_by_positions(seed=0, n=13):
    m, r = start(seed)
    d, x = distances(r, n), choose_one(m, n, n)
    for t in range(n):
        m.rows.add(sum(x[:, t]) == 1)
    m.goal = pyo.Objective(
        expr=sum(
            d[i][j] * x[i, t] * x[j, (t + 1) % n]
            for i, j in it.permutations(range(n), 2)
            for t in range(n)
        )
    )
    return m


def tour_with_turns(seed=0, n=13):
    """Subtours are cut off by continuous ranks, as Miller, Tucker and Zemlin do."""
    m, r = start(seed)
    d, N, arcs = distances(r, n), range(n), list(it.permutations(range(n), 2))
    m.x, m.rank = pyo.Var(arcs, domain=pyo.Binary), pyo.Var(N, bounds=(0, n - 1))
    for i in N:
        m.rows.add(sum(m.x[i, :]) == 1)
        m.rows.add(sum(m.x[:, i]) == 1)
    for i, j in it.permutations(N[1:], 2):
        m.rows.add(m.rank[i] - m.rank[j] + n * m.x[i, j] <= n - 1)
    m.goal = pyo.Objective(
        expr=sum(d[i][j] * m.x[i, j] for i, j in arcs)
        + sum(
            (d[i][j] + d[j][k] - d[i][k]) * m.x[i, j] * m.x[j, k]
            for i, j, k in it.permutations(N, 3)
        )
    )
    return m


def penalised_assignment(seed=0, n=9):
    """The rows are folded into the objective, as for an annealer."""
    m, r = start(seed)
    d, N, flow = distances(r, n), range(n), {e: r.randint(1, 9) for e in edges(r, n, 0.6)}
    m.x = x = pyo.Var(N, N, domain=pyo.Binary)
    m.goal = pyo.Objective(
        expr=sum(
            f * d[k][h] * x[i, k] * x[j, h] for (i, j), f in flow.items() for k in N for h in N
        )
        + 10_000 * sum((sum(x[i, :]) - 1) ** 2 + (sum(x[:, i]) - 1) ** 2 for i in N)
    )
    return m


def job_shop(seed=0, jobs=7, machines=5):
    """A binary times a difference of start times says which job goes first."""
    m, r = start(seed)
    J, K = range(jobs), range(machines)
    p, route = [[r.randint(3, 30) for _ in K] for _ in J], [r.sample(K, machines) for _ in J]
    m.start, m.end = (
        pyo.Var(J, K, bounds=(0, sum(map(sum, p)))),
        pyo.Var(domain=pyo.NonNegativeReals),
    )
    m.first = pyo.Var(list(it.combinations(J, 2)), K, domain=pyo.Binary)
    for j in J:
        for a, b in it.pairwise(route[j]):
            m.rows.add(m.start[j, a] + p[j][a] <= m.start[j, b])
        m.rows.add(m.start[j, route[j][-1]] + p[j][route[j][-1]] <= m.end)
    for i, j, k in m.first:
        m.rows.add(m.first[i, j, k] * (m.start[j, k] - m.start[i, k] - p[i][k]) >= 0)
        m.rows.add((1 - m.first[i, j, k]) * (m.start[i, k] - m.start[j, k] - p[j][k]) >= 0)
    m.goal = pyo.Objective(expr=m.end)
    return m


def warehouses(seed=0, sites=20, shops=50):
    """Continuous shipments, and a cost for each pair of open sites."""
    m, r = start(seed)
    d, S, C = distances(r, sites + shops), range(sites), range(shops)
    need = [r.randint(5, 35) for _ in C]
    m.open, m.ship = pyo.Var(S, domain=pyo.Binary), pyo.Var(S, C, domain=pyo.NonNegativeReals)
    for c in C:
        m.rows.add(sum(m.ship[:, c]) == need[c])
    for s in S:
        m.rows.add(sum(m.ship[s, :]) <= r.randint(150, 300) * m.open[s])
    m.goal = pyo.Objective(
        expr=sum(r.randint(500, 1500) * m.open[s] for s in S)
        + sum(d[s][sites + c] * m.ship[s, c] for s in S for c in C)
        + sum(3 * d[s][t] * m.open[s] * m.open[t] for s, t in it.combinations(S, 2))
    )
    return m


def price_ladder(seed=0, goods=25, levels=6, resources=5):
    """Revenue is a chosen price times the amount sold."""
    m, r = start(seed)
    x, G, L = choose_one(m, goods, levels), range(goods), range(levels)
    m.sold = pyo.Var(G, bounds=(0, 200))
    price = [[round(r.uniform(8, 12) + 2 * k, 2) for k in L] for _ in G]
    for g in G:
        rival = (g + 1) % goods
        m.rows.add(
            m.sold[g]
            <= 190
            - 7 * sum(price[g][k] * x[g, k] for k in L)
            + 2 * sum((price[rival][k] - 15) * x[rival, k] for k in L)
        )
    for _ in range(resources):
        m.rows.add(sum(r.randint(1, 9) * m.sold[g] for g in G) <= 330 * goods)
    m.goal = pyo.Objective(
        expr=sum((price[g][k] - 5) * x[g, k] * m.sold[g] for g, k in x), sense=MAX
    )
    return m


def busiest_link(seed=0, tasks=14, hosts=4):
    """The largest of several quadratic loads is minimised."""
    m, r = start(seed)
    x, work, talk = (
        choose_one(m, tasks, hosts),
        [r.randint(5, 25) for _ in range(tasks)],
        {e: r.randint(1, 9) for e in edges(r, tasks, 0.4)},
    )
    m.most = pyo.Var()
    for k in range(hosts):
        m.rows.add(
            sum(3 * w * x[i, k] for i, w in enumerate(work))
            + sum(
                t * (x[i, k] * (1 - x[j, k]) + x[j, k] * (1 - x[i, k]))
                for (i, j), t in talk.items()
            )
            <= m.most
        )
    m.goal = pyo.Objective(expr=m.most)
    return m


def exam_slots(seed=0, exams=20, slots=7):
    m, r = start(seed)
    x, shared = choose_one(m, exams, slots), {e: r.randint(1, 20) for e in edges(r, exams, 0.22)}
    for (i, j), t in it.product(shared, range(slots)):
        m.rows.add(x[i, t] + x[j, t] <= 1)
    m.goal = pyo.Objective(
        expr=sum(
            n * (3 - abs(s - t)) ** 2 * x[i, s] * x[j, t]
            for (i, j), n in shared.items()
            for s, t in it.permutations(range(slots), 2)
            if abs(s - t) < 3
        )
    )
    return m


def covering_with_overlap(seed=0, n=80, needs=120):
    m, r = start(seed)
    m.x = x = pyo.Var(range(n), domain=pyo.Binary)
    for _ in range(needs):
        m.rows.add(sum(x[j] for j in r.sample(range(n), 7)) >= 1)
    m.goal = pyo.Objective(
        expr=sum(r.randint(10, 50) * v for v in x.values())
        + sum(r.randint(1, 9) * x[i] * x[j] for i, j in edges(r, n, 0.25))
    )
    return m


def projects(seed=0, n=60, budgets=5):
    """Several budgets, and pairs that gain or clash."""
    m, r = start(seed)
    m.x = x = pyo.Var(range(n), domain=pyo.Binary)
    for _ in range(budgets):
        m.rows.add(sum(r.randint(1, 50) * v for v in x.values()) <= 9 * n)
    m.goal = pyo.Objective(
        expr=sum(r.randint(20, 100) * v for v in x.values())
        + sum(r.randint(-15, 40) * x[i] * x[j] for i, j in edges(r, n, 0.3)),
        sense=MAX,
    )
    return m


def services(seed=0, jobs=14, hosts=14):
    """A mostly linear cost, beside small products of binaries with binaries and with integers."""
    m, r = start(seed)
    x, lag, J, H = choose_one(m, jobs, hosts), distances(r, hosts), range(jobs), range(hosts)
    m.blocks, cpu = pyo.Var(J, H, domain=pyo.NonNegativeIntegers), [r.randint(100, 500) for _ in J]
    for j in J:
        m.rows.add(sum(m.blocks[j, :]) == r.randint(1, 4))
    for h in H:
        m.rows.add(sum(cpu[j] * x[j, h] for j in J) <= r.randint(800, 2000))
        m.rows.add(sum(m.blocks[:, h]) <= r.randint(4, 9))
    price, pairs = [r.uniform(5, 50) for _ in H], list(it.permutations(H, 2))
    m.goal = pyo.Objective(
        expr=sum(price[h] * cpu[j] * x[j, h] for j, h in x)
        + sum(
            0.2 * lag[g][h] * x[a, g] * x[b, h]
            for a, b in edges(r, jobs, 4 / jobs)
            for g, h in pairs
        )
        + sum(0.1 * lag[g][h] * x[j, g] * m.blocks[j, h] for j in J for g, h in pairs)
    )
    return m


def unit_commitment(seed=0, units=8, hours=12):
    """On or off, times a convex fuel curve."""
    m, r = start(seed)
    U, T, top = range(units), range(hours), [r.randint(80, 450) for _ in range(units)]
    m.on, m.starts, m.power = (
        pyo.Var(U, T, domain=pyo.Binary),
        pyo.Var(U, T, bounds=(0, 1)),
        pyo.Var(U, T, domain=pyo.NonNegativeReals),
    )
    for u, t in m.on:
        m.rows.add(m.power[u, t] <= top[u] * m.on[u, t])
        m.rows.add(m.power[u, t] >= top[u] // 4 * m.on[u, t])
        m.rows.add(m.starts[u, t] >= m.on[u, t] - (m.on[u, t - 1] if t else 0))
    for t in T:
        m.rows.add(sum(m.power[:, t]) == round(sum(top) * (0.55 + 0.3 * math.sin(t / 2))))
    curves = [
        (r.randint(300, 900), r.uniform(15, 25), r.uniform(0.002, 0.02), r.randint(200, 2000))
        for _ in U
    ]
    m.goal = pyo.Objective(
        expr=sum(
            a * m.on[u, t] + b * m.power[u, t] + c * m.power[u, t] ** 2 + s * m.starts[u, t]
            for u, (a, b, c, s) in enumerate(curves)
            for t in T
        )
    )
    return m


def few_assets(seed=0, n=50, k=8):
    """Least variance for a wanted return, with at most k assets."""
    m, r = start(seed)
    N, load = range(n), [[r.gauss(0.1 * (f == 0), 0.06) for f in range(4)] for _ in range(n)]
    cov = [
        [
            sum(a * b for a, b in zip(load[i], load[j])) + (i == j) * r.uniform(0.005, 0.04)
            for j in N
        ]
        for i in N
    ]
    m.held, m.share = pyo.Var(N, domain=pyo.Binary), pyo.Var(N, bounds=(0, 1))
    m.rows.add(sum(m.share.values()) == 1)
    m.rows.add(sum(r.uniform(0.02, 0.15) * m.share[i] for i in N) >= 0.1)
    m.rows.add(sum(m.held.values()) <= k)
    for i in N:
        m.rows.add(m.share[i] <= m.held[i])
    m.goal = pyo.Objective(expr=sum(cov[i][j] * m.share[i] * m.share[j] for i in N for j in N))
    return m


def best_subset(seed=0, samples=120, n=35, k=6):
    m, r = start(seed)
    N, data = (
        range(n),
        [
            [r.gauss(0, 1) + common for _ in range(n)]
            for common in (r.gauss(0, 0.7) for _ in range(samples))
        ],
    )
    m.used, m.weight = pyo.Var(N, domain=pyo.Binary), pyo.Var(N)
    m.rows.add(sum(m.used.values()) <= k)
    for j in N:
        m.rows.add(m.weight[j] <= 10 * m.used[j])
        m.rows.add(m.weight[j] >= -10 * m.used[j])
    m.goal = pyo.Objective(
        expr=sum(
            (sum(row[::4]) + r.gauss(0, 2) - sum(v * m.weight[j] for j, v in enumerate(row))) ** 2
            for row in data
        )
    )
    return m


def integer_fit(seed=0, samples=30, n=20):
    """Least squares over integers without bounds."""
    m, r = start(seed)
    m.z = pyo.Var(range(n), domain=pyo.Integers)
    m.goal = pyo.Objective(
        expr=sum(
            (sum(r.random() * v for v in m.z.values()) - r.gauss(0, 3)) ** 2 for _ in range(samples)
        )
    )
    return m


def cutting_rolls(seed=0, widths=5, patterns=5):
    """How often a pattern is cut, times the pieces in it."""
    m, r = start(seed)
    W, P, width = range(widths), range(patterns), [r.randint(280, 620) for _ in range(widths)]
    m.pieces, m.times = (
        pyo.Var(W, P, domain=pyo.Integers, bounds=(0, 5)),
        pyo.Var(P, domain=pyo.Integers, bounds=(0, 15)),
    )
    m.used = pyo.Var(P, domain=pyo.Binary)
    for p in P:
        m.rows.add(pyo.inequality(1700, sum(width[w] * m.pieces[w, p] for w in W), 1900))
        m.rows.add(m.times[p] <= 15 * m.used[p])
    for w in W:
        m.rows.add(sum(m.times[p] * m.pieces[w, p] for p in P) >= r.randint(6, 20))
    m.goal = pyo.Objective(expr=sum(m.times[p] + 0.1 * (p + 1) * m.used[p] for p in P))
    return m


def assortment(seed=0, n=25, segments=3, k=6):
    """Expected revenue under a mixture of logit models: a sum of ratios."""
    m, r = start(seed)
    m.x = x = pyo.Var(range(n), domain=pyo.Binary)
    price, appeal = (
        [r.randint(5, 40) for _ in x],
        [[round(r.uniform(0.05, 1), 2) for _ in x] for _ in range(segments)],
    )
    m.rows.add(sum(x.values()) <= k)
    m.goal = pyo.Objective(
        expr=sum(
            sum(price[j] * a[j] * x[j] for j in x) / (1 + sum(a[j] * x[j] for j in x))
            for a in appeal
        ),
        sense=MAX,
    )
    return m


def row_of_machines(seed=0, n=7):
    """Distances are absolute differences of places."""
    m, r = start(seed)
    x, N = choose_one(m, n, n), range(n)
    for k in N:
        m.rows.add(sum(x[:, k]) == 1)
    m.goal = pyo.Objective(
        expr=sum(
            r.randint(1, 9) * abs(sum(k * (x[i, k] - x[j, k]) for k in N))
            for i, j in edges(r, n, 0.6)
        )
    )
    return m


def grid_labels(seed=0, side=12, labels=4):
    """One label for each cell, with costs between neighbours."""
    m, r = start(seed)
    x, cells, L = choose_one(m, side**2, labels), range(side**2), range(labels)
    pairs = [(c, c + 1) for c in cells if (c + 1) % side] + [(c, c + side) for c in cells[:-side]]
    m.goal = pyo.Objective(
        expr=sum(r.randint(0, 20) * v for v in x.values())
        + sum(r.randint(0, 10) * x[c, k] * x[d, h] for c, d in pairs for k in L for h in L)
    )
    return m


def airport_gates(seed=0, flights=18, gates=6):
    """Flights that are on the ground together need different gates. Passengers walk between."""
    m, r = start(seed)
    d, x, G = distances(r, gates + 1), choose_one(m, flights, gates), range(gates)
    lands = [30 * f + r.randint(0, 29) for f in range(flights)]
    leaves = [t + r.randint(50, 130) for t in lands]
    for t, g in it.product(lands, G):
        m.rows.add(sum(x[f, g] for f in range(flights) if lands[f] <= t < leaves[f]) <= 1)
    local = [r.randint(20, 120) for _ in lands]
    changing = {e: r.randint(1, 30) for e in edges(r, flights, 0.4)}
    m.goal = pyo.Objective(
        expr=sum(local[f] * d[gates][g] * x[f, g] for f, g in x)
        + sum(
            n * d[g][h] * x[e, g] * x[f, h] for (e, f), n in changing.items() for g in G for h in G
        )
    )
    return m


def forest_harvest(seed=0, rows=5, columns=6, periods=3):
    """Each stand is cut at most once, for an even yield. Neighbours cut together do damage."""
    m, r = start(seed)
    S, T = range(rows * columns), range(periods)
    m.cut, wood = pyo.Var(S, T, domain=pyo.Binary), [r.randint(40, 160) for _ in S]
    for s in S:
        m.rows.add(sum(m.cut[s, :]) <= 1)
    for t in T:
        crop = sum(round(wood[s] * 1.1**t) * m.cut[s, t] for s in S)
        m.rows.add(pyo.inequality(sum(wood) // (periods + 2), crop, sum(wood) // (periods + 1)))
    near = [(s, s + 1) for s in S if (s + 1) % columns] + [(s, s + columns) for s in S[:-columns]]
    m.goal = pyo.Objective(
        expr=sum(round(wood[s] * r.uniform(0.6, 1.4)) * m.cut[s, t] for s, t in m.cut)
        - sum(
            r.randint(10, 60) // (1 + abs(t - u)) * m.cut[a, t] * m.cut[b, u]
            for a, b in near
            for t, u in it.product(T, T)
            if abs(t - u) < 2
        ),
        sense=MAX,
    )
    return m


MODELS = [
    densest_subgraph,
    dispersion,
    hub_median,
    plants_with_capacities,
    equal_parts,
    parallel_machines,
    balanced_teams,
    tour_by_positions,
    tour_with_turns,
    penalised_assignment,
    job_shop,
    warehouses,
    price_ladder,
    busiest_link,
    exam_slots,
    covering_with_overlap,
    projects,
    services,
    unit_commitment,
    few_assets,
    best_subset,
    integer_fit,
    cutting_rolls,
    assortment,
    row_of_machines,
    grid_labels,
    airport_gates,
    forest_harvest,
]
