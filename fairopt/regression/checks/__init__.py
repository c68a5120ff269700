"""Reading and checking what a user hands to a regression: restrictions, the target and models."""
