"""Additive models: `fit`, `repair`, and the correction by which `audit` judges a group.

`sample` draws the rows on which the choices are made. `selection` grows a basis from the first
`terms`, and `ridges` learns a penalty for each part of it. `fitting` then tunes the groups'
weights, and solves on all rows.
"""
