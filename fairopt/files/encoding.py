"""The names under which pickles from version 0.1.0 look for a model's encoding."""

from fairopt.encoding.encoder import Encoding
from fairopt.encoding.features import Feature

__all__ = ["Encoding", "Feature"]
