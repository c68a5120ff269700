"""Tables in, and models out: data files, saved models and problem files."""
