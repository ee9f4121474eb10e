"""The tree regressors DFT, DAT and CTW, and ways to choose their splits. See docs/trees.md."""

from adaptree.trees.splits import kd_splits, random_projection_splits

__all__ = ["kd_splits", "random_projection_splits"]
