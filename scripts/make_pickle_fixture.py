"""Pickle an optimiser under every step rule, with the iterates that follow.

Run `python -m scripts.make_pickle_fixture` in the checkout, once for each new format, and keep the
earlier formats' files as they are.
"""

import copy
import pickle
from pathlib import Path

import torch
from torch import nn

from tests.helpers.modes import L1, MODES, SAVING_MODES, Run
from tests.helpers.ranks import run_ranks
from torchpgextra import GossipOptimizer, PGExtra, PGExtraLS, prox
from torchpgextra._optimizers.state import FORMAT_VERSION

RANKS, STEPS, LATER_STEPS = 2, 13, 5


def pickled(rank: int | None, mode: str, steps: int) -> dict:
    """The pickle holds no class of the tests, which may be renamed."""
    run = Run(mode, rank, RANKS)
    module = nn.ParameterDict({"weight": run.model.weight, "bias": run.model.bias})
    options = (MODES | SAVING_MODES)[mode] | {
        "agents": RANKS if rank is None else None,
        "timeout": 77,
    }
    run.opt = (PGExtra if mode == "PGExtra" else PGExtraLS)(module, **options)
    run.opt.register_prox(prox.L1(L1), module)
    saved = pickle.dumps((module, run.step(steps).opt, run.opt.info))
    return {"pickle": saved, "state": run.checkpoint(), "later": run.step(LATER_STEPS).point()}


def wrapped() -> dict:
    """Every agent pulls x towards its own entry of `centre`."""
    centre, x = torch.tensor([1.0, 4.0]).double(), torch.zeros(2).double().requires_grad_()
    opt = GossipOptimizer(torch.optim.AdamW([x], 0.1), agents=RANKS, local_steps=3, compression=8)
    found: dict = {"centre": centre}
    for step in range(STEPS + LATER_STEPS):
        if step == STEPS:
            found |= {"pickle": pickle.dumps((x, opt)), "state": copy.deepcopy(opt.state_dict())}
        x.grad = x.detach() - centre
        opt.step()
    return found | {"later": x.detach()}


if __name__ == "__main__":
    name = f"optimizer_pickle_v{FORMAT_VERSION}"
    folder = Path(__file__).parents[1] / "tests" / "fixtures" / name
    folder.mkdir()
    simulated = {mode: pickled(None, mode, STEPS) for mode in MODES | SAVING_MODES}
    simulated["wrapped"] = wrapped()
    torch.save(simulated, folder / "simulated.pt")
    torch.save({"sum": pickled(None, "sum", 0)}, folder / "unstarted.pt")
    for rank, saved in enumerate(run_ranks(RANKS, pickled, "mini-batches", STEPS)):
        torch.save({"mini-batches": saved}, folder / f"rank{rank}.pt")
    print(f"Wrote {folder}")
