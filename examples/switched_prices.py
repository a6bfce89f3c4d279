"""A bakery picks campaigns. Each raises a product's price, and three together earn a bonus."""

import pyomo.environ as pyo

import pyomo_lbb as lbb

PRICE = {"bread": 2.0, "cake": 5.0, "rolls": 0.8}
PREMIUM = {"bread": 0.6, "cake": 1.5, "rolls": 0.2}
CAMPAIGN_COST = {"bread": 70, "cake": 55, "rolls": 60}
OVEN_MINUTES = {"bread": 3, "cake": 8, "rolls": 1}
DEMAND = {"bread": 120, "cake": 40, "rolls": 250}

model = pyo.ConcreteModel()
model.campaign = pyo.Var(PRICE, domain=pyo.Binary)
model.baked = pyo.Var(PRICE, bounds=lambda m, p: (0, DEMAND[p]))
model.oven = pyo.Constraint(expr=sum(OVEN_MINUTES[p] * model.baked[p] for p in PRICE) <= 800)
sales = sum((PRICE[p] + PREMIUM[p] * model.campaign[p]) * model.baked[p] for p in PRICE)
costs = sum(CAMPAIGN_COST[p] * model.campaign[p] for p in PRICE)
bonus = 45 * pyo.prod(model.campaign.values())
model.profit = pyo.Objective(expr=sales - costs + bonus, sense=pyo.maximize)

print(f"No plan earns more than {lbb.bound(model).value:.2f}.")
pyo.assert_optimal_termination(pyo.SolverFactory("lbb").solve(model))
print(f"The best one earns {pyo.value(model.profit):.2f}:")
for p in PRICE:
    print(f"  {p:5} {model.baked[p].value:6.1f}", "with a campaign" * int(model.campaign[p].value))
