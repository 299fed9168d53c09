"""NEP4, a small neural network over a ZBL core: trained by torchnep, run by calorine."""

import ase.io
from calorine.calculators import CPUNEP

# The lines of nep.in. The default 600 epochs in batches of 32 are meant for a GPU. On one core,
# single frames give far more updates in the time, and the rate must fall on a fixed schedule.
SETTINGS = {
    "type": "1 P",
    "zbl": 2.0,
    "cutoff": "7 4",
    "n_max": "8 6",
    "basis_size": "10 8",
    "l_max": "4 2 0",
    "neuron": 50,
    "batch": 1,
    "epoch": 140,
    "lr": 0.005,
    "lr_scheduler": "step",
    "scheduler_patience": 12,
    "scheduler_factor": 0.7,
    "stage2": 1,
    "start_stage2": 101,
    "stage2_scheduler_patience": 4,
}


def train(frames, folder):
    import torch  # gigabytes that running a model does not need
    from torchnep import train_nep

    torch.set_num_threads(1)
    ase.io.write(folder / "train.xyz", frames)
    (folder / "nep.in").write_text("".join(f"{key} {value}\n" for key, value in SETTINGS.items()))
    train_nep(
        str(folder / "nep.in"),
        str(folder / "train.xyz"),
        output_dir=str(folder),
        device="cpu",
        restart=False,
        prediction_interval=0,
        run_seed=0,
    )
    (folder / "train.xyz").unlink()


def calculator(folder):
    return CPUNEP(str(folder / "nep_best.txt"))
