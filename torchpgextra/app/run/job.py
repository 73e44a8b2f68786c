"""One job, from its settings to its summary."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from torch.distributed import ProcessGroup

from ...topology import Topology
from .. import data, results
from ..common.atomic import write_atomically, writing
from ..common.errors import UserError
from ..common.settings import Settings, TopologySettings, check_agents
from ..common.world import World
from ..data.names import counted, readable
from ..problems import Problem, Setup, data_settings, look_up
from ..results.folder import Folder, holds_files, open_folder, refusal
from .checkpoints import Checkpoints
from .console import logging_to, say
from .exits import Exit, Stopped, deferred_signals
from .launch import Launch, device_and_group
from .loop import Loop
from .metrics import MetricsWriter, ProgressBar, require_tensorboard
from .optimizer import Optimizer, as_user_error, build_optimizer, build_topology, resolve_topology
from .summary import Summary, earlier_summary, summarise


def fit(config: DictConfig, settings: Settings, output: Path, launch: Launch) -> Summary:
    world = launch.world
    # Whatever can be refused comes before the first write.
    problem, group = _prepare(settings, world)
    graph = resolve_topology(settings.topology, problem.setup.agents)
    topology, optimizer = _connect(problem, graph, group)
    with open_folder(output, world) as folder, contextlib.ExitStack() as stack:
        identity = replace(settings, topology=graph).identity()
        checkpoints = Checkpoints(folder, world, identity, problem.fingerprint())
        saved = _saved_work(checkpoints, settings, launch)
        if saved and saved["settings"]["topology.name"] != graph.name:
            graph = replace(graph, name=saved["settings"]["topology.name"])
            topology, optimizer = _connect(problem, graph, group)
        loop = Loop(problem, optimizer, checkpoints)
        if saved:
            loop.restore(saved["state"])
        else:
            with world.sharing_errors():
                if settings.overwrite:
                    folder.discard_run()
            loop.save()
        if loop.finished and (summary := earlier_summary(folder, loop, problem.setup)):
            say(f"{output} holds this run already and is unchanged; overwrite=true runs it again.")
            summary.show(output)
            return summary
        if saved and saved["format"] == 1 and problem.migrate_format_1():
            loop.restart(_connect(problem, graph, group)[1])

        signals = stack.enter_context(deferred_signals())
        stack.enter_context(logging_to(folder, world))
        say(_introduction(problem, graph.name))
        if loop.iteration:
            replacing = ", and replacing its results" if folder.results() else ""
            say(f"Resuming from iteration {loop.iteration} in {output}{replacing}.")
        with world.sharing_errors():
            folder.discard_results()
            _write_configuration(config, folder)
            recorder = MetricsWriter(folder, loop.history, settings.tensorboard)
        progress = ProgressBar(loop.iteration, None if problem.full_batch else settings.max_iter)
        with contextlib.closing(recorder), contextlib.closing(progress):
            loop.run(recorder, progress, signals)
        summary = summarise(folder, loop, problem, topology)
        if summary.code == Exit.DONE:
            checkpoints.drop_older()
        summary.show(output)
        if late := max(world.gather([max(signals, default=0)])):
            raise Stopped("Stopped by a signal, with this job complete.", late)
        return summary


def score(settings: Settings, output: Path, world: World) -> None:
    if not world.simulated:
        raise UserError("recipe=score needs no other site: run it without torchrun.", shared=True)
    if settings.model is None:
        raise UserError("recipe=score needs a model. Add model=FOLDER/model.json.")
    if not settings.overwrite and holds_files(output):
        raise refusal(output, "is not empty")
    with open_folder(output, world), writing(output):
        lines = results.score(Path(settings.model).expanduser(), settings.data, output)
    say("\n".join([*lines, f"Output: {output}"]))


def _prepare(settings: Settings, world: World) -> tuple[Problem, ProcessGroup | None]:
    with world.sharing_errors():
        if not world.simulated and settings.agents not in (None, world.ranks):
            raise UserError(
                f"agents={settings.agents}, but under torchrun each of the {world.ranks} ranks is "
                "one agent. Leave out `agents`, or leave out torchrun to simulate them."
            )
        if settings.tensorboard:
            require_tensorboard()
        wanted = data_settings(settings.recipe, settings.data)
    build, kind = look_up(settings.recipe)
    device, group = device_and_group(settings.device, world)
    agents = settings.agents if world.simulated else None
    if settings.recipe == "text":
        dataset = data.load_texts(wanted, world, agents)
    else:
        dataset = data.load(wanted, kind, world, agents, settings.seed)
    if world.simulated:
        check_agents(len(dataset.sites))
    return build(Setup(settings, dataset, world, device)), group


def _connect(
    problem: Problem, graph: TopologySettings, group: ProcessGroup | None
) -> tuple[Topology, Optimizer]:
    with as_user_error("topology", problem.setup.world):
        topology = build_topology(graph, problem.setup.agents)
    with as_user_error("optimizer", problem.setup.world):
        return topology, build_optimizer(problem, topology, group)


def _saved_work(
    checkpoints: Checkpoints, settings: Settings, launch: Launch
) -> dict[str, Any] | None:
    # With `auto`, a run keeps the graph that it began on.
    adopted = ["topology.name"] if settings.topology.name == "auto" else []
    if not settings.overwrite:
        return checkpoints.resume(adopted)
    if launch.restarted:
        # `overwrite` is about earlier runs, not the work that this launch did before a crash.
        with contextlib.suppress(UserError):
            return checkpoints.resume()
    return None


def _introduction(problem: Problem, topology: str) -> str:
    setup, size = problem.setup, problem.size_in_words()
    agents = counted(setup.agents, "simulated agent" if setup.world.simulated else "rank")
    return f"{setup.settings.recipe}: {size} over {agents} ({topology}, {setup.device.type})"


def _write_configuration(config: DictConfig, folder: Folder) -> None:
    if folder.writer:
        values = json.dumps(OmegaConf.to_container(config, resolve=True), ensure_ascii=False)
        text = OmegaConf.to_yaml(json.loads(readable(values)))
        write_atomically(folder.path / "config.yaml", text.encode())
