"""scikit-learn estimators, and a scorer of the worst group.

`base.FairEstimator.fit` checks the input, states a problem, solves it and sets the fitted
attributes. Each estimator supplies the problem and the attributes. `IncrementalEstimator` adds
`partial_fit` to those that need only the groups' statistics.
"""
