"""Additive models: `fit`, and `repair` for a correction to anyone's model.

`sample` draws the rows on which the choices are made, `terms` chooses the basis, and `ridges`
learns a penalty for each part of it. `fitting` then tunes the groups' weights, and solves on all
rows.
"""
