"""Numerical methods that more than one solver is built on."""
