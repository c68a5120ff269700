from fairopt.core.methods.interior import longest_step as longest_step, solver_for as solver_for
