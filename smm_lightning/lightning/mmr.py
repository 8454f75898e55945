"""Logging how far the moment restriction is from holding."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.folds import hash_rows, scrambled
from smm_lightning.data.parts import as_columns, first_group, with_features
from smm_lightning.data.ranks import Ranks
from smm_lightning.data.units import Units
from smm_lightning.errors import check_number
from smm_lightning.lightning.evaluation import EvaluationCallback, caller_of
from smm_lightning.lightning.wrapped import overrides
from smm_lightning.maths.kernels import canonical_order
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives import discrepancy
from smm_lightning.planning.record import Plan
from smm_lightning.wrapping.calling import apply_moment

__all__ = ["MMRValidation"]
# During a fit these figures are only a report, taken on rows whose Gram matrix can be kept.
FIT_ROWS = discrepancy.CACHED_ROWS
STEPS = {"val": "validation_step", "test": "test_step"}


class _Kernel(NamedTuple):
    """Instruments, their canonical order, and their Gram matrix in that order."""

    u: Tensor
    order: Tensor
    gram: discrepancy.Gram


def _drawn(rows: Batch) -> Batch:
    """Return a sample that is the same however the rows were dealt to ranks, by their hashes."""
    if len(rows) <= discrepancy.EXACT_ROWS:
        return rows
    given = [as_columns(values) for values in (rows.z, rows.x) if values is not None]
    return rows[scrambled(hash_rows(*given)).argsort()[: discrepancy.EXACT_ROWS]]


def _fingerprint(rows: Batch) -> tuple[float, ...]:
    """Return figures that change with any value of t or x."""
    parts = tree_leaves([first_group(v) for v in (rows.t, rows.x) if v is not None])
    flattened = (part.flatten().double() for part in parts)
    return tuple(float(v @ torch.arange(len(v)).to(v).cos()) for v in flattened)


class MMRValidation(EvaluationCallback):
    """Logs `val_mmr` and the whitened `val_violation` over the validation set.

    During `fit`, that is its first 2,048 rows.

    Outside `fit` it also logs the mean squared residual `val_mse`, and `val_causal_mse` if the
    batches have `"f_true"`. In `test` the names start with `test_`. The kernel sees instruments
    and covariates, standardised unless the module has `standardize=False`; the residual keeps its
    units. The modules add this callback themselves, unless the Trainer already has one.

    Args:
        bandwidth: σ of the RBF kernel; by default the median distance between distinct points.
        unbiased: Leave the terms i = j out of the MMR.
        hsic: Also log `val_hsic`, which measures any dependence of the residual on the instrument.
    """

    def __init__(
        self, *, bandwidth: float | None = None, unbiased: bool = False, hsic: bool = False
    ) -> None:
        super().__init__()
        if bandwidth is not None:
            check_number("bandwidth", bandwidth)
        self.bandwidth, self.unbiased, self.hsic = bandwidth, unbiased, hsic
        self._kernels: dict[tuple[str, int], _Kernel] = {}
        self._earlier: dict[Any, Any] = {}
        self._latest: dict[Any, Any] = {}

    def room(self, trainer: Trainer, parts: list[Any]) -> int | None:
        if trainer.state.fn != "fit":
            return None
        return len(range(trainer.global_rank, FIT_ROWS, trainer.world_size)) - sum(map(len, parts))

    def _with_features(self, module: Any, batch: Batch) -> Batch:
        """An input's features never change, so those of the last pass serve for the same rows."""
        plan = getattr(module, "plan", None)
        if not (isinstance(plan, Plan) and plan.model.representations):
            return batch
        key, roles = _fingerprint(batch), [each.role for each in plan.model.representations]
        if (read := self._earlier.get(key)) is None:
            found = module.representation(for_moments=True)(batch)
            read = {role: getattr(getattr(found, role), "read", None) for role in roles}
        if module.trainer.state.fn == "fit":
            self._latest[key] = read
        return replace(batch, **{r: with_features(getattr(batch, r), read[r]) for r in roles})

    def on_validation_start(self, *_: Any, **__: Any) -> None:
        self._earlier, self._latest = self._latest, {}

    def collect(self, module: Any, batch: Batch) -> Batch:
        batch = self._with_features(module, batch)
        prediction = caller_of(module)(batch.t, batch.x)
        psi = apply_moment(prediction, batch.y.to(prediction), getattr(module, "moment_fn", None))
        # Only residuals and instruments are kept, with the residuals in the place of y.
        rows = Batch(
            psi.new_zeros(len(psi), 1),
            psi,
            batch.z,
            batch.x,
            batch.weight,
            fixed_effects=batch.fixed_effects,
        )
        if batch.f_true is not None:
            rows.f_true = apply_moment(prediction, batch.f_true, None)
        return rows

    def _kernel(self, u: Tensor, key: tuple[str, int]) -> _Kernel:
        """Return what depends on the instruments alone, reused while the rows stay the same."""
        known = self._kernels.get(key)
        if known is None or known.u.device != u.device or not torch.equal(known.u, u):
            order = canonical_order(u)
            known = self._kernels[key] = _Kernel(
                u, order, discrepancy.Gram(u[order], self.bandwidth)
            )
        return known

    def figures(
        self, module: Any, parts: list[Batch], ranks: Ranks, key: tuple[str, int]
    ) -> dict[str, Tensor]:
        own = concatenate(parts) if parts else None
        counts, draws = zip(*ranks.gather((len(own or ()), own and _drawn(own))), strict=True)
        if not sum(counts):
            return {}
        sample = _drawn(concatenate([draw for draw in draws if draw]))
        if isinstance(plan := getattr(module, "plan", None), Plan):
            units = plan.design.units
        else:
            standardize = module.settings.standardize if hasattr(module, "settings") else True
            units = Units.of(sample, standardize=standardize)
        if sum(counts) <= discrepancy.EXACT_ROWS:
            _, order, gram = self._kernel(units.instruments(sample), key)
            rows = sample = sample[order]
        else:
            # Each rank keeps its own rows, and only sums over them are exchanged.
            rows, landmarks = own or sample[:0], units.instruments(sample)
            gram = discrepancy.Gram(
                units.instruments(rows), self.bandwidth, sample=landmarks, total=ranks.sum
            )
        psi, weight = rows.panel.within(rows.y.double()), rows.weights().double()
        weight = weight / gram.total(weight.sum())
        figures = {
            "mmr": discrepancy.mmr(gram, psi, weight, unbiased=self.unbiased),
            "violation": discrepancy.whitened_violation(gram, psi, weight),
        }
        if self.hsic:
            figures["hsic"] = discrepancy.hsic(gram, psi, weight, sample.y.double())
        if module.trainer.state.fn == "fit":
            return figures
        # A project's own step may log a figure of that name.
        if not overrides(getattr(module, "model", None), STEPS[key[0]]):
            figures["mse"] = gram.total(weight @ psi.square().mean(1))
        if rows.f_true is not None:
            figures["causal_mse"] = gram.total(weight @ flat(rows.f_true).double().square().mean(1))
        return figures

    def teardown(self, *_: Any, **__: Any) -> None:
        self._kernels, self._earlier, self._latest = {}, {}, {}
