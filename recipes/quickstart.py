"""Sparse logistic regression, with each rank training on its own rows only.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 recipes/quickstart.py
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_breast_cancer

from torchpgextra import PGExtraLS, prox

rank, size = int(os.getenv("RANK", "0")), int(os.getenv("WORLD_SIZE", "1"))
if size > 1:
    dist.init_process_group("gloo")

# Load this rank's own data here. The example scales a public table and deals out its rows.
x, y = (torch.tensor(a[:564], dtype=torch.float64) for a in load_breast_cancer(return_X_y=True))
x = (x - x.mean(0)) / x.std(0)
x, y = x[rank::size], y[rank::size, None]

model, loss = torch.nn.Linear(30, 1, dtype=torch.float64), torch.nn.BCEWithLogitsLoss()
groups: list[dict] = [{"params": [model.weight], "prox": prox.L1(0.03)}, {"params": [model.bias]}]
opt = PGExtraLS(groups, topology="ring", num_examples=len(x), full_batch=True)
while not opt.converged(1e-6):
    opt.step(lambda: loss(model(x), y))

if rank == 0:
    print("steps:", opt.info.iteration)
    print("weights:", [round(weight, 4) for weight in model.weight[0].tolist()])
if size > 1:
    dist.destroy_process_group()
