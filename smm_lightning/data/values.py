"""Checks of the values in a data set."""

from collections import Counter
from collections.abc import Mapping

import torch
from torch import Tensor

from smm_lightning.errors import counted, listed
from smm_lightning.maths.linalg import flat


class ValueScan:
    """Collects what is wrong with a data set, a block of rows at a time."""

    def __init__(self) -> None:
        self.non_finite: Counter[tuple[str, int, int]] = Counter()
        self.negative_weights = 0

    def update(self, columns: Mapping[str, Tensor]) -> Tensor:
        """Scan a block, and return which of its rows are finite."""
        good = torch.ones(len(columns["y"]), dtype=torch.bool, device=columns["y"].device)
        for name, values in columns.items():
            bad = ~flat(values).isfinite()
            if bad.any():
                good &= ~bad.any(1)
                for column, rows in enumerate(bad.sum(0).tolist()):
                    if rows:
                        self.non_finite[name, column, bad.shape[1]] += rows
        if "weight" in columns:
            self.negative_weights += int((columns["weight"] < 0).sum())
        return good

    def merge(self, other: "ValueScan") -> None:
        self.non_finite += other.non_finite
        self.negative_weights += other.negative_weights

    def raise_if_bad(self, where: str) -> None:
        if self.non_finite:
            counts = {
                (f"{name} column {column}" if width > 1 else name): rows
                for (name, column, width), rows in self.non_finite.items()
            }
            raise non_finite_error(
                counts, where, covariates=any(key[0] == "x" for key in self.non_finite)
            )
        if self.negative_weights:
            raise ValueError(
                f"weight is negative in {self.negative_weights} rows of {where}. "
                "Weights must be zero or more."
            )


def non_finite_error(counts: Mapping[str, int], where: str, *, covariates: bool) -> ValueError:
    """Return the error for columns with missing values, of which some may be `covariates`."""
    columns = [f"{name} ({counted(rows, 'row')})" for name, rows in counts.items()]
    message = (
        f"NaN, infinite or missing values in {where}: {listed(columns, 8)}. "
        "Repair them, or drop those rows with IVDataModule(..., drop_missing=True)."
    )
    if covariates:
        message += " To keep rows with missing covariates, fit with impute_covariates=True."
    return ValueError(message)


def constant_error(role: str) -> ValueError:
    """Return the error for an instrument or treatment that never varies."""
    return ValueError(
        f"The {role} is constant, so the data cannot identify an effect. "
        "Check that the right column was passed."
    )
