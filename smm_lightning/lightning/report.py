"""Writing a fit's summary, and each row's chosen treatment, to files."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from smm_lightning.data.batch import as_field
from smm_lightning.data.inputs import as_inputs
from smm_lightning.data.parts import join, to_tensor
from smm_lightning.errors import FitWarning
from smm_lightning.inference.policy import best_places, beyond_reach, candidate_values
from smm_lightning.inference.result import Summary
from smm_lightning.inference.reward import Reward
from smm_lightning.inference.sending import mean_response
from smm_lightning.lightning.file_datamodule import NewRows
from smm_lightning.lightning.module import IVModule
from smm_lightning.lightning.summary import summarize
from smm_lightning.maths.linalg import flat
from smm_lightning.objectives.moment import Moment
from smm_lightning.readers.encoding import Column, ColumnEncoder, encode_as
from smm_lightning.readers.inputs import encode_inputs
from smm_lightning.readers.outputs import write_table, write_whole
from smm_lightning.wrapping.networks import visiting


@dataclass
class Report:
    """What the command line writes after `fit` or `predict`.

    Args:
        summary: A file for the summary: its table if it ends in .csv, a page if in .html, and else
            its text.
        treatments: A CSV file for the best candidate of each row that `predict` would read, and
            its gain over the first candidate.
        candidates: The treatments to choose from.
        send: The candidates are values of the instrument, as when an offer is sent.
        reward: "outcome" is y − cost · t, and "profit" is (t − cost) · y.
        cost: That of one unit of t, or for "profit" of y.
        budget: The most that the mean of the chosen treatments may be.
        ids: Columns of the rows' file that are copied into the predictions and the treatments.
    """

    summary: str | None = None
    treatments: str | None = None
    candidates: list[float | str | list[float]] | None = None
    send: bool = False
    reward: Literal["outcome", "profit"] = "outcome"
    cost: float = 0.0
    budget: float | None = None
    ids: str | list[str] | None = None

    def __post_init__(self) -> None:
        if self.treatments and not self.candidates:
            raise ValueError("report.treatments needs report.candidates, such as [1, 2, 3].")

    def _reward(self, t: Tensor, y: Tensor) -> Tensor:
        amount = flat(t).sum(1, keepdim=True)
        return (amount - self.cost) * y if self.reward == "profit" else y - self.cost * amount

    def _from_checkpoint(self, module: IVModule, x: Any) -> tuple[Moment, Tensor]:
        """Return the model to choose by, and the candidates, without the training rows."""
        moment, role = module.moment(), "z" if self.send else "t"
        assert module.plan is not None
        design = module.plan.design
        if self.send and design.treatment_model is None:
            raise ValueError(
                "This checkpoint has no model of who takes up the treatment, so report.send needs "
                "the training file. Pass report.summary too, which reads it."
            )
        if self.send:
            moment = mean_response(moment, design, has_covariates=x is not None)
        encoder = module.encoders[role]
        (given,), _ = encode_inputs({"t": encoder}, [self.candidates], None)
        return moment, to_tensor(given, torch.float64).view(-1, len(encoder.names))

    def _choices(self, summary: Summary | None, module: IVModule, data: Any) -> dict[str, Any]:
        """Return the columns of the chosen treatments and their gains."""
        encode_as([loader := data.predict_dataloader()], module.encoders)
        t, x = zip(*(as_inputs(batch, module.batch_adapter) for batch in loader), strict=True)
        given: Any = None if x[0] is None else join([as_field("x", own) for own in x])
        if summary is None:
            moment, candidates = self._from_checkpoint(module, given)
        else:
            summary = summary.intention_to_treat() if self.send else summary
            moment = summary._analysis.moment
            candidates, given = summary._points.candidates(self.candidates, given)
        # Both rewards are straight in y, so they need no residuals.
        outcomes = len(moment.scale)
        reward = Reward(self._reward, (outcomes,), candidates.new_zeros(1, outcomes), [])
        values = candidate_values(moment, reward, candidates, given, sum(map(len, t)))
        places = best_places(values, candidates, self.budget)
        if summary and (warning := beyond_reach(summary._analysis, candidates[places], given)):
            warnings.warn(warning, FitWarning, stacklevel=1)
        chosen, gains = flat(candidates[places]).cpu(), values.gather(1, places[:, None])[:, 0]
        unnamed = ColumnEncoder({f"t_{index}": Column() for index in range(chosen.shape[1])})
        columns = module.encoders.get("z" if self.send else "t", unnamed).decode(chosen)
        return columns | {"gain": [float(f"{v:.9g}") for v in (gains - values[:, 0]).tolist()]}

    def _write_summary(self, path: str, summary: Summary) -> None:
        if path.endswith(".csv"):
            frame = summary.to_frame()
            write_table(path, {"name": frame.index, **frame})
        elif path.endswith(".html"):
            summary.to_html(path)
        else:
            write_whole(path, f"{summary}\n")

    def write(self, module: IVModule, data: Any, ids: dict[str, Any]) -> None:
        """Write the files that are wanted. Without the training rows, there is no summary."""
        if not (self.summary or self.treatments):
            return
        summary = None
        if not isinstance(data, NewRows):
            # Without a Trainer, a data module serves all rows, and not one rank's.
            data.trainer = None
            summary = summarize(module, data)
        if self.summary and summary:
            self._write_summary(self.summary, summary)
        if self.treatments:
            with visiting(module.model, module.working_device):
                write_table(self.treatments, with_ids(ids, self._choices(summary, module, data)))


def with_ids(ids: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    """Put the ids first. One that shares its name with a result is kept apart."""
    return {
        f"{name} in the file" if name in columns else name: v for name, v in ids.items()
    } | columns
