seed_everything: 0
model:
  class_path: smm_lightning.KernelSMMLitModule
  init_args:
    model:
      class_path: smm_lightning.StandardizedMLP
      init_args:
        in_features: 1
data:
  class_path: smm_lightning.cli.CSVDataModule
  init_args:
    path: train.csv
    test_path: test.csv
    treatment: dose
    outcome: response
    instruments: [nudge]
trainer:
  accelerator: cpu
  callbacks:
    - class_path: smm_lightning.FGSMRobustness
      init_args:
        epsilons: [0.1, 0.5]
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        dirpath: checkpoints
        filename: fit
        enable_version_counter: false
predictions:
  path: predictions.csv
