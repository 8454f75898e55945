"""The learner of every auxiliary regression. A new one is a `Regressor` in a file, named here."""

from smm_lightning.regression.boosted import BoostedRegressor

Learner = BoostedRegressor
