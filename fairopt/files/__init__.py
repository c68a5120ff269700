"""What fairopt stores: saved models, problem files and tables of predictions."""
