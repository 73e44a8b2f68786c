"""The optimiser that the settings ask for, and its errors in the application's terms."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import torch.distributed as dist

from ... import PGExtra, PGExtraLS
from ...errors import CommunicationError, PeerError, PGExtraError
from ...topology import Topology
from ..common.errors import UserError
from ..common.settings import TopologySettings
from ..common.world import World
from ..problems import Problem

_MOST_AGENTS_ON_A_RING = 8

Optimizer = PGExtraLS | PGExtra


@contextlib.contextmanager
def as_user_error(what: str, world: World) -> Iterator[None]:
    """The library refuses arguments that come from the user's settings."""
    with world.sharing_errors():
        try:
            yield
        except (ValueError, TypeError) as error:
            raise UserError(f"{what}: {error}") from None


def resolve_topology(graph: TopologySettings, agents: int) -> TopologySettings:
    """A ring's rounds grow with its length, so `auto` gives many agents more neighbours."""
    if graph.name != "auto":
        return graph
    return replace(graph, name="ring" if agents <= _MOST_AGENTS_ON_A_RING else "exponential")


def build_topology(graph: TopologySettings, agents: int) -> Topology:
    if graph.name != "custom":
        if graph.edges is not None or graph.matrix is not None:
            raise ValueError("Edges or a matrix need topology=custom.")
        return Topology(graph.name, agents)
    if (graph.edges is None) == (graph.matrix is None):
        raise ValueError("Give topology.edges, such as [[0,1],[1,2]], or else topology.matrix.")
    if graph.edges is None:
        return Topology(graph.matrix, agents)
    import networkx

    joined = networkx.empty_graph(agents)
    for edge in graph.edges if isinstance(graph.edges, list) else [graph.edges]:
        if not (isinstance(edge, list) and len(edge) == 2 and all(end in joined for end in edge)):
            raise ValueError(f"An edge is a pair of agents from 0 to {agents - 1}, got {edge}.")
        joined.add_edge(*edge)
    return Topology(joined, agents)


def check_any_size(graph: TopologySettings, sizes: range) -> None:
    for size in sizes:
        try:
            build_topology(resolve_topology(graph, size), size)
        except (ValueError, TypeError) as error:
            raise UserError(
                f"With min_sites the topology must suit any number of sites, but for {size}: "
                f"{error} Use topology=auto."
            ) from None


def build_optimizer(
    problem: Problem, topology: Topology, group: dist.ProcessGroup | None
) -> Optimizer:
    setup = problem.setup
    arguments = dict(setup.settings.optimizer)
    name = arguments.pop("name", None)
    placing: dict[str, Any] = {
        "topology": topology,
        "agents": setup.agents if setup.simulates else None,
        "group": group,
        "timeout": setup.world.timeout,
    }
    if problem.full_batch and arguments.get("weight_decay"):
        raise ValueError("weight_decay is for recipe=mlp and recipe=text. Use penalty.l2.")
    if name == "pgextra":
        if setup.settings.schedule.decay or "local_steps" in arguments:
            raise ValueError(
                "optimizer=pgextra has a fixed step and exchanges at every one, so it takes "
                "neither schedule.decay nor recipe=text. Leave it out."
            )
        return PGExtra(problem.groups(), **arguments, **placing)
    if name == "pgextra_ls":
        return PGExtraLS(problem.groups(), full_batch=problem.full_batch, **arguments, **placing)
    raise ValueError(f"There is no {name!r}. Use optimizer=pgextra_ls or optimizer=pgextra.")


def has_just_exchanged(optimizer: Optimizer) -> bool:
    """False between exchanges, when the other ranks expect no message."""
    return optimizer._engine is None or not optimizer._engine.record.since_exchange


def raise_for_all(error: PGExtraError, world: World) -> NoReturn:
    """A step fails on all ranks at once; report the ranks that caused it, not their peers."""
    if isinstance(error, CommunicationError):
        raise error
    with world.sharing_errors():
        if not isinstance(error, PeerError):
            raise UserError(str(error)) from None
    raise error
