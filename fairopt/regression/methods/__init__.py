"""Formulations, iterations and bounds that more than one regression solver uses."""
