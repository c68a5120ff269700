"""The former home of `plot_tuning`."""

from fairopt.report.plots import plot_tuning as plot_tuning
