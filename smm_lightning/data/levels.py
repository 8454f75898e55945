"""Fixed effects: tables of them, and the rows that they are estimated on."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from smm_lightning.data.batch import Batch, concatenate
from smm_lightning.data.packing import Stored
from smm_lightning.data.sample import Sample, in_canonical_order
from smm_lightning.data.values import ValueScan
from smm_lightning.maths.linalg import flat
from smm_lightning.maths.panel import Panel, as_integers

# With fixed effects, each rank holds all rows. They may have this many values.
MAX_VALUES = 2**29
HELD_VALUES = 2**24


@dataclass(frozen=True)
class LevelEffects(Stored):
    """Each set's sorted codes, and their effects on some columns."""

    codes: list[Tensor]
    effects: list[Tensor]

    @classmethod
    def of(
        cls, panel: Panel, blocks: Iterable[Tensor], *, with_mean: bool = False
    ) -> "LevelEffects":
        return cls(panel.codes, panel.effects(blocks, with_mean=with_mean))

    def __call__(self, rows: Batch) -> Tensor:
        """Return the sum of each row's effects, with no device sync. A new level has none."""
        assert rows.fixed_effects is not None
        total = self.effects[0].new_zeros(len(rows), self.effects[0].shape[1])
        columns = as_integers(rows.fixed_effects).T.contiguous()
        for column, codes, effects in zip(columns, self.codes, self.effects, strict=True):
            index = torch.searchsorted(codes, column).clamp_max_(len(codes) - 1)
            total.addcmul_(effects.index_select(0, index), (codes[index] == column)[:, None])
        return total

    def out_of(self, role: str, rows: Batch) -> Batch:
        """Return the rows with these effects taken out of their t or y."""
        values = getattr(rows, role)
        return replace(rows, **{role: values - self(rows).view(values.shape)})


def within_levels(
    function: Callable[[Batch], Tensor], panel: Panel, blocks: list[Batch], *, with_mean: bool
) -> Callable[[Batch], Tensor]:
    """Return a function of any rows, less its fixed effects on all the panel's `blocks`.

    Its values for those very blocks are kept, if they are few.
    """
    if not panel.codes:
        return function
    first, held = function(blocks[0]), {}
    values: Iterable[Tensor] = itertools.chain([first], map(function, blocks[1:]))
    if is_narrow := first[0].numel() * len(panel.shares) <= HELD_VALUES:
        values = list(values)
    effects = LevelEffects.of(panel, map(flat, values), with_mean=with_mean)
    if is_narrow:
        levels = panel.of_rows(effects.effects).split(list(map(len, blocks)))
        for block, own, level in zip(blocks, values, levels, strict=True):
            held[id(block)] = block, own - level.view(own.shape)

    def within(rows: Batch) -> Tensor:
        if id(rows) in held:
            return held[id(rows)][1]
        own = function(rows)
        return own - effects(rows).view(own.shape)

    return within


def joint_panel(parts: Sequence[Batch]) -> Panel:
    """Return that of the rows together, which may differ in their other fields."""
    if len(parts) == 1:
        return parts[0].panel
    return concatenate(
        [Batch(p.y, p.y, p.y, weight=p.weight, fixed_effects=p.fixed_effects) for p in parts]
    ).panel


def not_alone(parts: Sequence[Batch]) -> list[Tensor]:
    """Return which of the parts' rows stay, once no unit has a level to itself."""
    widths = {None if p.fixed_effects is None else p.fixed_effects.shape[1] for p in parts}
    if len(widths) > 1:
        raise ValueError("The training and the validation rows need the same fixed_effects.")
    ones = [torch.ones(len(part), device=part.y.device, dtype=torch.float64) for part in parts]
    units = torch.cat(
        [
            one if p.frequency_weight is None else one * p.frequency_weight
            for one, p in zip(ones, parts, strict=True)
        ]
    )
    panel, stays = joint_panel(parts), units > 0
    while True:
        before = stays
        for index, totals in zip(panel.index, panel.totals, strict=True):
            stays = stays & (
                torch.zeros_like(totals).index_add_(0, index, units * stays)[index] > 1
            )
        if stays.equal(before):
            break
    if not stays[: len(parts[0])].any():
        raise ValueError(
            "Every row has a level of the fixed effects to itself, so nothing varies within "
            "levels. Name coarser columns in fixed_effects=."
        )
    return list(stays.split(list(map(len, parts))))


def _all_rows(sample: Sample) -> Batch:
    """Return the rows of all ranks, in an order that does not depend on their number."""
    assert sample.stream is not None
    stream, most = sample.stream, MAX_VALUES // sample.rows.width()
    batches, count = [], 0
    for batch in stream if sample.total <= most else ():
        batches.append(batch)
        if (count := count + len(batch)) > most:
            break
    if max(sample.total, sum(stream.ranks.gather(count))) > most:
        raise ValueError(
            f"With fixed effects all rows are held in memory, and at most {most:,} of this width "
            "fit there. Pass fewer columns, or the rows of a random share of the levels."
        )
    own = (concatenate(batches), torch.from_numpy(stream.positions(0, count))) if count else None
    shares, positions = zip(*filter(None, stream.ranks.gather(own)), strict=True)
    rows = (
        shares[0]
        if len(shares) == 1
        else concatenate(shares)[torch.cat(positions).argsort(stable=True)]
    )
    scan = ValueScan()
    scan.update(rows.tensors())
    scan.raise_if_bad("the data")
    return replace(rows.counted(), f_true=None)


def with_all_rows(sample: Sample, rows: Batch) -> Sample:
    """Return a sample of the same size that is a panel in itself, and that holds all the rows."""
    drawn = in_canonical_order(rows.subpanel(len(sample.rows)))
    complete = len(drawn) == len(rows)
    return replace(
        sample, rows=drawn, complete=complete, total=len(rows), whole=None if complete else rows
    )


def read_panel(samples: Sequence[Sample]) -> list[Batch]:
    """Return all the rows that each sample stands for, but singletons. All ranks call this."""
    parts = list(map(_all_rows, samples))
    return [
        part if stays.all() else part[stays]
        for part, stays in zip(parts, not_alone(parts), strict=True)
    ]
