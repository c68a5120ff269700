"""The former name of `LowRankProgram`, which copies of examples/paper_credit.py import."""

from fairopt.lowrank.program import LowRankProgram as Space

__all__ = ["Space"]
