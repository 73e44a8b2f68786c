"""Going on after agents have left, joined or been renumbered."""

import torch

from .._tensors.blocks import blocks
from .engine import Engine
from .records import as_lists, from_lists
from .replay import is_writable
from .stopping import Convergence


def rejoin(engine: Engine, exchanges: list[int], steps: list[int]) -> None:
    """Make one run of all ranks' states, given how far each has come.

    The most advanced rank gives everyone its scalars. Those that are behind it, such as a newcomer,
    also get its model and momentum. Each keeps its own dual, less the mean of all.
    """
    work, transport = engine.work, engine.work.transport
    # A rank with fewer local steps is not behind, but one that has taken no step is.
    stages = [(count, taken > 0) for count, taken in zip(exchanges, steps, strict=True)]
    source = stages.index(max(stages))
    is_behind = stages[transport.rank or 0] < stages[source]
    if min(stages) < max(stages):
        module = work.objective.module
        buffers = filter(is_writable, module.buffers()) if module is not None else ()
        for tensor in [*work.layout.params, *buffers, *engine.rule.portable().values()]:
            if tensor.numel():
                received = tensor if is_behind else tensor.clone()
                transport.broadcast(received, source)
    if 0 < engine.adopted_agents < work.layout.rows:
        for param in work.layout.params:
            param[engine.adopted_agents :] = param[: engine.adopted_agents].mean(0)
        is_behind = True  # the new agents' gradients are those of their old parameters
    for (block,) in blocks(work.u):
        block.sub_(transport.total(block.sum(0, dtype=torch.float64)) / transport.size)

    scalars = transport.gather([as_lists(engine.record), transport.traffic[:2]])
    record, (rounds, reductions) = scalars[source]
    transport.traffic = transport.traffic._replace(gossip_rounds=rounds, reductions=reductions)
    record = from_lists(engine.record, record)
    engine.record = record._replace(
        rule=engine.rule.rejoined(record.rule), convergence=Convergence(), since_exchange=0
    )
    engine.adopted_agents, work.gossip.has_copy, work.is_current = 0, False, False
    work.ignores_gradients |= is_behind
