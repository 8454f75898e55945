"""Running a frozen backbone once for each row, however often the model is called on that row.

What the backbone gives to the first trainable linear layer travels with the rows. In a call, the
backbone does not run: it repeats one row's output, and those columns are put in its place.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from smm_lightning.data.packing import Stored
from smm_lightning.wrapping.networks import evaluating, trainable, unwrap


def frozen_modules(module: nn.Module, name: str = "") -> list[str]:
    """Return the names of the largest modules that have parameters, but none to train."""
    called = type(module).forward is not nn.Module.forward
    if called and list(module.parameters()) and not trainable(module):
        return [name]
    children = ((child, f"{name}.{own}".lstrip(".")) for own, child in module.named_children())
    return [found for child in children for found in frozen_modules(*child)]


def _repeated(one_row: Tensor, rows: int, shift: float) -> Tensor:
    value = one_row.expand(rows, *one_row.shape[1:]) if one_row.shape[:1] == (1,) else one_row
    if not (shift and value.is_floating_point()):
        return value.clone()
    return value + shift * value.abs().max() * (0.5 + torch.rand_like(value))


@contextmanager
def _forwarding(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    own = vars(module).get("forward")
    module.forward = forward
    try:
        yield
    finally:
        del module.forward
        if own is not None:
            module.forward = own


@dataclass
class Backbone(Stored):
    """The frozen modules that read one input.

    Attributes:
        modules: Their names. There are none left once a fit has thawed a parameter.
        layer: The name of the linear layer that their output goes to.
        columns: Which of that layer's inputs come from them.
        shift: In a probe, how far their output is moved, so that any use of it shows.
    """

    modules: list[str]
    layer: str = ""
    columns: Tensor | None = None
    shift: float = 0.0

    @cached_property
    def _outputs(self) -> dict[Any, Any]:
        """One row's output, for each module and shape of its inputs."""
        return {}

    def _stand_in(self, name: str, module: nn.Module, rows: int) -> Callable[..., Any]:
        forward = module.forward

        def stand_in(*args: Any, **kwargs: Any) -> Any:
            given = (v for v in tree_leaves((args, kwargs)) if isinstance(v, Tensor))
            key = (name, *((v.shape[1:], v.dtype, v.device) for v in given))
            if key not in self._outputs:
                args, kwargs = tree_map_only(
                    Tensor, lambda v: v[:1] if v.shape[:1] == (rows,) else v, (args, kwargs)
                )
                with torch.no_grad(), evaluating(module):
                    self._outputs[key] = forward(*args, **kwargs)
            return tree_map_only(
                Tensor, lambda v: _repeated(v, rows, self.shift), self._outputs[key]
            )

        return stand_in

    @contextmanager
    def blanked(self, network: nn.Module, rows: int) -> Iterator[None]:
        """Have the modules repeat one output for this many rows."""
        with ExitStack() as stack, torch.compiler.set_stance("force_eager"):
            for name in self.modules:
                module = unwrap(network).get_submodule(name)
                stack.enter_context(_forwarding(module, self._stand_in(name, module, rows)))
            yield

    @contextmanager
    def skipped(self, network: nn.Module, known: Tensor) -> Iterator[None]:
        """Have the layer take its columns from `known`, which it was given for the same rows."""

        def put_back(_: nn.Module, given: tuple[Tensor, ...]) -> Tensor:
            assert self.columns is not None
            return known.to(given[0]).where(self.columns.to(given[0].device), given[0])

        layer = unwrap(network).get_submodule(self.layer)
        with (
            self.blanked(network, len(known)),
            layer.register_forward_pre_hook(put_back, prepend=True),
        ):
            yield
