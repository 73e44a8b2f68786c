"""Agents agree on one portfolio. Each knows only its own market history and its own rule.

The answer has the least total risk among the portfolios that obey every rule.

    torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 recipes/private_constraints.py
    python recipes/private_constraints.py largest_holding=0.25    # simulates the agents
"""

import hydra
import torch
import torch.distributed as dist
from omegaconf import DictConfig

from torchpgextra import PGExtraLS, prox

ASSETS = 6


def own_returns(agent: int) -> torch.Tensor:
    """Forty days of returns. The first assets are the calmest."""
    generator = torch.Generator().manual_seed(agent)
    return torch.randn(40, ASSETS, generator=generator).double() * torch.arange(1, ASSETS + 1)


def own_rule(agent: int, config: DictConfig) -> prox.Operator:
    rules = [
        prox.Simplex(),  # invest everything, and never sell short
        prox.Box(upper=config.largest_holding),
        prox.HalfSpace([0, 0, 0, 0, -1, -1], -config.least_in_last_two),
        prox.HalfSpace([0, 1, 1, 0, 0, 0], config.most_in_second_and_third),
    ]
    return rules[agent % len(rules)]


@hydra.main(config_path=".", config_name="private_constraints", version_base=None)
def main(config: DictConfig) -> None:
    rule: prox.Operator | list[prox.Operator]
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo")
        rank, simulated = dist.get_rank(), None
        returns, rule = own_returns(rank), own_rule(rank, config)
    else:
        rank, simulated = 0, config.agents
        returns = torch.stack([own_returns(agent) for agent in range(simulated)])
        rule = [own_rule(agent, config) for agent in range(simulated)]

    days = len(returns) if simulated is None else [len(own) for own in returns]
    holdings = torch.zeros_like(returns[..., 0, :], requires_grad=True)
    opt = PGExtraLS(
        [holdings],
        topology=config.topology,
        prox=rule,
        num_examples=days,
        agents=simulated,
        full_batch=True,
    )
    for _ in range(config.max_steps):
        opt.step(lambda: (returns * holdings[..., None, :]).sum(-1).square().mean(-1))
        if opt.converged(config.tol):
            break
    if dist.is_initialized():
        dist.destroy_process_group()

    if not opt.converged(config.tol):
        raise SystemExit("The agents did not agree. Is there a portfolio that obeys every rule?")
    if rank == 0:
        print("steps:", opt.info.iteration)
        print("holdings:", [round(share, 6) for share in holdings.view(-1, ASSETS)[0].tolist()])


if __name__ == "__main__":
    main()
