"""Callbacks for `CDL.fit`, and for any Keras model that has a `Factors` layer."""

from cdlkeras.callbacks.als_update import ALSUpdate
from cdlkeras.callbacks.posterior_sampling import PosteriorSampling
from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.callbacks.tensorboard_views import TensorBoardViews

__all__ = ["ALSUpdate", "PosteriorSampling", "RankingEvaluation", "TensorBoardViews"]
