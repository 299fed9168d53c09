"""A moment tensor potential, trained and run by motep. It offers no ZBL core.

The wheel has no untrained potentials. Before training, save one of level 16 as WORK/mtp/initial.mtp
(tests/data_path/fitting/crystals/cubic/16/initial.mtp at github.com/imw-md/motep).
"""

import logging
from contextlib import chdir

from motep.calculator import MTP
from motep.io.mlip.mtp import read_mtp, write_mtp
from motep.train.trainer import Trainer

SETTINGS = {
    "level": 16,
    "radial_range_A": [1.7, 5.0],
    "loss": {"energy_weight": 1.0, "forces_weight": 0.01, "stress_weight": 0.001},
    "bfgs_iterations": 50,
    # One pass over all frames takes most of a minute, so only the last, linear fit sees them all.
    "bfgs_frame_stride": 15,
}


def train(frames, folder):
    logging.basicConfig(filename=folder / "train.log", filemode="w", level=logging.INFO)
    model = read_mtp(folder / "initial.mtp")
    model.species = [15]
    model.radial_basis.min, model.radial_basis.max = SETTINGS["radial_range_A"]
    bfgs = {"method": "BFGS", "options": {"maxiter": SETTINGS["bfgs_iterations"]}}
    linear = {"method": "LLS", "optimized": ["species_coeffs", "moment_coeffs"]}
    # The order of the package's own example: linear fits before and after the non-linear one.
    steps = [{"method": "Level2MTP"}, linear, {"method": "minimize", "kwargs": bfgs}]
    with chdir(folder):  # it saves each step's model in the current folder
        few = frames[:: SETTINGS["bfgs_frame_stride"]]
        Trainer(model, seed=1, loss=SETTINGS["loss"], steps=steps).train(few)
        Trainer(model, seed=1, loss=SETTINGS["loss"], steps=[linear]).train(frames)
    write_mtp(folder / "final.mtp", model, legacy=True)  # it cannot read its newer format back


def calculator(folder):
    logging.getLogger("motep").setLevel(logging.ERROR)  # it warns of a close pair at every step
    model = read_mtp(folder / "final.mtp")
    model.species = [15]
    return MTP(model)
