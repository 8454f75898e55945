"""Refusing inputs that are too wide to be fitted rightly, or in reasonable time."""

from torch import Tensor

from smm_lightning.data.fit_data import FitData
from smm_lightning.data.units import MAX_COLUMNS, MAX_LEVELS
from smm_lightning.maths.linalg import indicator_runs

# So many indicators of one covariate are always affordable.
FEW_INDICATORS = 256
# A linear model's time grows as rows × indicators². This takes some minutes on one core.
MAX_WORK = 2**34


def _widest_category(data: FitData) -> tuple[str, int]:
    """Return the name of the covariate with the most indicators, and their number."""
    x = data.train.rows.x
    if not isinstance(x, Tensor) or x.ndim != 2 or x.shape[1] <= FEW_INDICATORS:
        return "", 0
    if "x" in data.encoders:
        columns = data.encoders["x"].columns
        name = max(columns, key=lambda name: len(columns[name].levels or ()))
        return f"Column {name!r}", len((columns[name].levels or [])[1:])
    binary = ((x == 0) | (x == 1)).all(0).nonzero()[:, 0].tolist()
    run = max(indicator_runs(x == 1, binary), key=len, default=[0])
    return f"x[{run[0]}:{run[-1] + 1}]", len(run)


def refuse_too_wide(data: FitData, parameters: int | None, *, absorbs: bool) -> None:
    """`parameters` are those of a parametric model. `absorbs` says that fixed effects could."""
    rows, (name, indicators) = data.train.rows, _widest_category(data)
    if indicators > FEW_INDICATORS:
        assert rows.x is not None
        if parameters is None:
            too_many = rows.x.shape[1] > MAX_COLUMNS
            cause = f"a network controls for at most {MAX_COLUMNS:,} columns"
        else:
            too_many = absorbs and data.train.total * indicators**2 > MAX_WORK
            too_many |= parameters > MAX_LEVELS
            cause = f"with {data.train.total:,} rows they would take many minutes"
        if too_many:
            raise ValueError(
                f"{name} has {indicators:,} indicators, and {cause}. Pass its labels as "
                "fixed_effects=, which absorbs any number of levels in seconds, or merge levels."
            )
    if parameters is None:
        return
    for count, kind in ((parameters, "parameters"), (rows.z[0].numel(), "instruments")):
        if count > MAX_LEVELS and (kind == "parameters" or rows.z.ndim == 2):
            raise ValueError(
                f"A linear model is solved exactly, with at most {MAX_LEVELS:,} {kind}, and this "
                f"one has {count:,}. Pass ids as fixed_effects=, use fewer columns or their "
                "leading principal components, or fit a network."
            )
