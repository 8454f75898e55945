"""The estimators, by the name that `objective=` takes. A new one is a file and a line here."""

from smm_lightning.estimators.deepgmm import DEEPGMM
from smm_lightning.estimators.fgel import FGEL
from smm_lightning.estimators.least_squares import LEAST_SQUARES
from smm_lightning.estimators.mmr import MAXIMUM_MOMENT
from smm_lightning.estimators.smd import SMD
from smm_lightning.estimators.smm import SMM, SMM_CUE
from smm_lightning.estimators.vmm import VMM

ESTIMATORS = {
    "smm": SMM,
    "smm_cue": SMM_CUE,
    "deepgmm": DEEPGMM,
    "fgel": FGEL,
    "vmm": VMM,
    "mmr": MAXIMUM_MOMENT,
    "smd": SMD,
    "least_squares": LEAST_SQUARES,
}
