"""Evidence from held-out rows: folds, scores, error rates and intervals."""
