"""The squared loss with a penalty, on the features as they are.

Nothing is whitened: that costs the cube of the number of columns, and makes sparse rows dense.
"""
