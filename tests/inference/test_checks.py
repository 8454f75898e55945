"""The tables of diagnostics."""

import pytest
from helpers import datamodule, fit, linear

from benchmarks.diagnostics import recorded
from smm_lightning import KernelSMMLitModule, summarize
from smm_lightning.inference import checks


def few_rows(evidence):
    return "There are under 100 rows." if evidence.train.total < 100 else None


@pytest.mark.parametrize("table", ["BEFORE_FIT", "AFTER_FIT", "IN_SUMMARY"])
@pytest.mark.parametrize("rows", [80, 400])
def test_a_new_diagnostic_needs_only_its_line_in_a_table(table, rows, request):
    getattr(checks, table).append(few_rows)
    request.addfinalizer(getattr(checks, table).pop)
    with recorded() as said:
        summarize(fit(KernelSMMLitModule(linear()), data := datamodule(rows)), data)
    assert said.count("There are under 100 rows.") == (rows < 100)
