"""What the process returns to the shell."""

DONE = 0
SOLVER_FAILED = 1
BAD_INPUT = 2
LIMIT_REACHED = 3
NOT_VERIFIED = 4
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
