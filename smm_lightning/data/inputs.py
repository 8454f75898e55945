"""Reading (t, x) from a batch to predict for, which may lack what training needs."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch.utils._pytree import tree_leaves

from smm_lightning.data.batch import FORMS, BatchAdapter

# So many items may be missing at the end of a tuple.
MAX_ABSENT = 4


class _Absent:
    """Stands for a value that a batch lacks. Whatever is computed from it is absent too."""

    def _stays(self, *_: Any, **__: Any) -> "_Absent":
        return self

    __getitem__ = __call__ = __neg__ = __pow__ = __lt__ = __gt__ = _stays
    __add__ = __radd__ = __sub__ = __rsub__ = _stays
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _stays
    # Iterating by `__getitem__` would never end.
    __iter__ = None

    def __getattr__(self, name: str) -> "_Absent":
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> "_Absent":
        return cls()


def _inputs_of(raw: Any) -> tuple[Any, Any]:
    if isinstance(raw, Mapping):
        if "t" not in raw:
            raise ValueError(f"The batch has no treatment 't'. {FORMS}")
        return raw["t"], raw.get("x")
    if isinstance(raw, tuple | list):
        return raw[0], raw[-1] if len(raw) in (2, 4) else None
    return raw, None


def _filled(raw: Any) -> list[Any]:
    """Return the forms that a training batch may have had."""
    if isinstance(raw, Mapping):
        return [defaultdict(_Absent, raw)]
    items = list(raw) if isinstance(raw, tuple | list) else [raw]
    return [items + [_Absent()] * count for count in range(1, MAX_ABSENT + 1)]


def as_inputs(raw: Any, adapter: BatchAdapter | None = None) -> tuple[Any, Any]:
    """Read a full batch, or t, (t,) or (t, x). An adapter may ask for a y or z that is absent."""
    if adapter is None:
        return _inputs_of(raw)
    try:
        return _inputs_of(adapter(raw))
    except (LookupError, ValueError) as error:
        failure = error
    for filled in _filled(raw):
        try:
            inputs = _inputs_of(adapter(filled))
        except (LookupError, ValueError, TypeError):
            continue
        if not any(isinstance(leaf, _Absent) for leaf in tree_leaves(inputs)):
            return inputs
    raise ValueError(
        f"batch_adapter cannot find t and x in this batch ({failure!r}). A batch to predict for "
        "may lack y and z, but needs t and x under the keys, or in the places, of a training batch."
    ) from failure
