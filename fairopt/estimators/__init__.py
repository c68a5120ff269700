"""scikit-learn estimators: thin wrappers round the three problems."""
