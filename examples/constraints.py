"""Two ways to add constraints through cvxpy."""

import cvxpy as cp

import fairopt as fo

data = fo.datasets.load_diabetes()


def rules(coef):
    return [coef[:2] >= 0, cp.norm1(coef) <= 20]


# Inside fairopt, the answer comes with its proof.
solution = fo.FairRegression(data, constraints=rules).solve()
print(f"fairopt: {solution.value:.2f}, lower bound {solution.lower_bound:.2f}, {solution.status}")

# Or take the plain cvxpy problem, change it freely, and have fairopt measure the result.
problem = fo.FairRegression(data)
model = problem.to_cvxpy("socp")
coef, intercept = model.var_dict["coef"], model.var_dict["intercept"]
cp.Problem(model.objective, model.constraints + rules(coef)).solve(solver=cp.CLARABEL)
print(f"cvxpy:   {max(problem.evaluate(coef.value, intercept.value).values()):.2f}")
