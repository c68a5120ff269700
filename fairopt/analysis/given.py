from fairopt.regression.checks.given import *  # noqa: F403
