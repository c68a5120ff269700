"""Tune a scikit-learn pipeline for its worst group. Metadata routing carries the labels."""

import sklearn
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fairopt as fo

sklearn.set_config(enable_metadata_routing=True)
X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
sex = X.pop("sex")

search = GridSearchCV(
    make_pipeline(StandardScaler(), fo.FairPCA(), fo.FairRegressor()),
    {"fairpca__n_components": [3, 6], "fairregressor__ridge": [0.0, 0.1]},
    scoring=fo.worst_group_scorer(),
)
search.fit(X, y, sensitive_features=sex)
print(search.best_params_, f"worst-group MSE {-search.best_score_:.0f}")
print(search.best_estimator_[-1].solution_)
