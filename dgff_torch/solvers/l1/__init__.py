"""The batched l1 solver."""

from .recovery import MAX_ITER, TOL, Settings, pose, solve, transform

__all__ = ["MAX_ITER", "TOL", "Settings", "pose", "solve", "transform"]
