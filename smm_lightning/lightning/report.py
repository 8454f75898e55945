"""Writing a fit's summary, and each row's chosen treatment, to files."""

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from smm_lightning.data.batch import as_field
from smm_lightning.data.inputs import as_inputs
from smm_lightning.data.parts import join
from smm_lightning.inference.result import Summary
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.outputs import write_table, write_whole
from smm_lightning.lightning.summary import summarize
from smm_lightning.maths.linalg import flat
from smm_lightning.readers.encoding import Column, ColumnEncoder, encode_as


@dataclass
class Report:
    """What the command line writes after `fit` or `predict`.

    Args:
        summary: A file for the summary: its table if it ends in .csv, a page if in .html, and else
            its text.
        treatments: A CSV file for the best candidate of each row that `predict` would read.
        candidates: The treatments to choose from.
        reward: "outcome" is y − cost · t, and "profit" is (t − cost) · y.
        cost: That of one unit of t, or for "profit" of y.
    """

    summary: str | None = None
    treatments: str | None = None
    candidates: list[float | str | list[float]] | None = None
    reward: Literal["outcome", "profit"] = "outcome"
    cost: float = 0.0

    def __post_init__(self) -> None:
        if self.treatments and not self.candidates:
            raise ValueError("report.treatments needs report.candidates, such as [1, 2, 3].")

    def _reward(self, t: Tensor, y: Tensor) -> Tensor:
        amount = flat(t).sum(1, keepdim=True)
        return (amount - self.cost) * y if self.reward == "profit" else y - self.cost * amount

    def _write_treatments(self, path: str, summary: Summary, module: IVModule, data: Any) -> None:
        encode_as([loader := data.predict_dataloader()], module.encoders)
        t, x = zip(*(as_inputs(batch, module.batch_adapter) for batch in loader), strict=True)
        given = None if x[0] is None else join([as_field("x", own) for own in x])
        chosen = flat(summary.best_treatment(self.candidates, given, reward=self._reward)).cpu()
        chosen = chosen.expand(sum(map(len, t)), -1)
        unnamed = ColumnEncoder({f"t_{index}": Column() for index in range(chosen.shape[1])})
        write_table(path, module.encoders.get("t", unnamed).decode(chosen))

    def write(self, module: IVModule, data: Any) -> None:
        """Summarise the fit on its data module, if any file is wanted."""
        if not (self.summary or self.treatments):
            return
        # Without a Trainer, a data module serves all rows, and not one rank's.
        data.trainer = None
        found = summarize(module, data)
        if self.summary and self.summary.endswith(".csv"):
            frame = found.to_frame()
            write_table(self.summary, {"name": frame.index, **frame})
        elif self.summary and self.summary.endswith(".html"):
            head = '<!doctype html><meta charset="utf-8"><title>Summary</title>'
            write_whole(self.summary, head + found._repr_html_())
        elif self.summary:
            write_whole(self.summary, f"{found}\n")
        if self.treatments:
            self._write_treatments(self.treatments, found, module, data)
