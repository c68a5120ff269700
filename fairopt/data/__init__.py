"""Rows, labels and per-group statistics."""
