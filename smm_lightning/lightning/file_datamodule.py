"""A data module over files, with arguments that a YAML config can give."""

from smm_lightning.lightning.datamodule import IVDataModule


class CSVDataModule(IVDataModule):
    """Reads named columns of CSV, Parquet, Excel or Stata files, as those of a frame are read.

    Args:
        path: The training file, or a folder or glob of them.
        treatment: Columns of t.
        outcome: Columns of y.
        instruments: Columns of z.
        covariates: Columns of x.
        weight: A column of row weights.
        frequency_weights: The weights count equal units.
        cluster: One or two columns of groups, for clustered errors.
        fixed_effects: Columns of labels, each of which adds a level to y.
        categorical: Columns whose numbers are codes.
        test_path: A file of rows to test on.
        predict_path: A file of treatments and covariates to predict for; by default the test
            file, or else the training file.
        separator: The character between fields. This and the next two are detected by default.
        decimal: The decimal mark.
        encoding: The files' encoding, unless they start with a byte-order mark.
        batch_size: Rows per batch and device.
        val_fraction: Share of the rows held out for validation.
        drop_missing: Drop rows with missing values, instead of refusing them.
        impute_covariates: Keep rows with missing covariates, filled and marked by an indicator.
        seed: Seed of the split and of the shuffling.
    """

    def __init__(
        self,
        path: str,
        *,
        treatment: str | list[str],
        outcome: str | list[str],
        instruments: str | list[str],
        covariates: str | list[str] | None = None,
        weight: str | None = None,
        frequency_weights: bool = False,
        cluster: str | list[str] | None = None,
        fixed_effects: str | list[str] | None = None,
        categorical: str | list[str] | None = None,
        test_path: str | None = None,
        predict_path: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.2,
        drop_missing: bool = False,
        impute_covariates: bool = False,
        seed: int = 0,
    ) -> None:
        options = {k: v for k, v in locals().items() if k not in ("self", "path")}
        options["test_path"] = test_path or None
        vars(self).update(vars(IVDataModule.from_files(path, **options)))
