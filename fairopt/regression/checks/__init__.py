"""Reading and checking what a user hands to a regression: bounds, classes and models."""
