"""Write the optimiser states that the tests resume, to show that old ones still load.

Run `python -m scripts.make_optimizer_fixture` in the checkout, once for each new format, and keep
the earlier formats' files as they are.
"""

from pathlib import Path

import torch

from tests.helpers.modes import MODES, Run
from tests.helpers.ranks import run_ranks
from torchpgextra._optimizers.state import FORMAT_VERSION

RANKS, STEPS = 2, 12


def checkpoints(rank: int | None, modes: list[str]) -> dict:
    return {mode: Run(mode, rank, RANKS).step(STEPS).checkpoint() for mode in modes}


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"optimizer_state_v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    torch.save(checkpoints(None, list(MODES)), folder / "simulated.pt")
    for rank, saved in enumerate(run_ranks(RANKS, checkpoints, ["accelerated"])):
        torch.save(saved, folder / f"rank{rank}.pt")
    print(f"Wrote {folder}")
