"""Your own prox: the sparse group lasso, which drops whole groups and single features.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 recipes/custom_prox.py
python recipes/custom_prox.py l1=0.1 group=0.2    # one agent
"""

import hydra
import torch
import torch.distributed as dist
from omegaconf import DictConfig

from torchpgextra import PGExtraLS

# Each row is a group of features.
TRUTH = torch.tensor([[2, -1, 0], [0, 0, 0], [0, 1.5, 0], [0, 0, 0]], dtype=torch.float64)


def own_data(agent: int) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(agent)
    features = torch.randn(30, TRUTH.numel(), generator=generator).double()
    return features, features @ TRUTH.flatten() + 0.5 * torch.randn(30, generator=generator)


@hydra.main(config_path=".", config_name="custom_prox", version_base=None)
def main(config: DictConfig) -> None:
    l1, group = config.l1, config.group

    def sparse_group_lasso(w: torch.Tensor, step: float) -> torch.Tensor:
        """The prox of l1·‖w‖₁ + group·Σ‖row‖₂. For this pair, one shrinkage follows the other."""
        w = w - w.clamp(-step * l1, step * l1)
        lengths = w.norm(dim=1, keepdim=True)
        return torch.where(lengths <= step * group, 0, w * (1 - step * group / lengths))

    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo")
    rank = dist.get_rank() if dist.is_initialized() else 0
    features, target = own_data(rank)

    weights = torch.zeros_like(TRUTH, requires_grad=True)
    opt = PGExtraLS(
        [weights],
        topology=config.topology,
        prox=sparse_group_lasso,
        num_examples=len(target),
        full_batch=True,
    )
    for _ in range(config.max_steps):
        opt.step(lambda: (features @ weights.flatten() - target).square().mean() / 2)
        if opt.converged(config.tol):
            break
    if dist.is_initialized():
        dist.destroy_process_group()

    if not opt.converged(config.tol):
        raise SystemExit(f"No convergence in {config.max_steps} steps. Raise max_steps.")
    if rank == 0:
        print("steps:", opt.info.iteration)
        print("weights:", [[round(weight, 6) for weight in row] for row in weights.tolist()])


if __name__ == "__main__":
    main()
