"""The solve loop that all problems share, and the numerical methods of more than one solver."""
