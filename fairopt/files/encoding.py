"""The names under which pickles from version 0.1.0 look for a model's encoding."""

from fairopt.encoding.features import Encoding, Feature

__all__ = ["Encoding", "Feature"]
