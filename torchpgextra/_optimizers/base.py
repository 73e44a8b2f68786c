"""What `PGExtraLS` and `PGExtra` share: torch's optimiser protocol around an engine."""

import contextlib
import operator
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._checks import number
from .._comm.placement import Placement
from .._engine.engine import Engine
from .._engine.gradient_checks import NO_GRAD_SCALER
from .._engine.lockstep import Lockstep
from .._engine.options import RuleOptions
from .._rules import rule_for
from .._tensors.layout import Layout
from ..topology import Topology
from . import refusals, version1
from .info import Info
from .proxes import Proxes, ProxRegistry, checked_prox
from .state import FORMAT_VERSION, export_state, restore_state

Parameters = nn.Module | Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]

_OWN_ATTRIBUTES = {
    *("defaults", "state", "param_groups", "step"),
    *("_arguments", "_options", "_placement", "_module", "_registry", "_dual0"),
    *("_engine", "_built_for", "_lockstep", "_setup", "_has_stepped"),
}


class DecentralisedOptimizer(torch.optim.Optimizer):
    """Communication happens only in `step`. Buffers are allocated when they are first needed."""

    _arguments: dict[str, Any]
    _has_stepped: bool

    def __init__(
        self,
        params: Parameters,
        prox: Proxes,
        placement: Placement,
        dual0: Sequence[Tensor] | None,
    ) -> None:
        self._attach(placement, params if isinstance(params, nn.Module) else None)
        if self._module is not None:
            refusals.check_module(self._module)
        given: Any = params.parameters() if isinstance(params, nn.Module) else params
        super().__init__(given, {"prox": checked_prox(prox, placement.agents)})
        if not any(map(nn.parameter.is_lazy, self._all_parameters())):
            refusals.check_parameters(self._trainable(), placement.agents, placement.group)
        self._dual0 = None if dual0 is None else self._checked_dual(dual0)

    @torch._disable_dynamo  # as torch.optim does; a compiled model inside still compiles
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one iteration, together with all other ranks.

        Args:
            closure: Computes and returns this agent's loss, with or without calling `backward`.
                It is called several times, and must be the same function throughout the step.

        Returns:
            The loss at the point that the step started from; one per agent in a simulation.
        """
        if not callable(closure):
            raise TypeError(refusals.NO_CLOSURE)
        self._lockstep.check_whole()
        with torch.no_grad():
            engine = self._engine_for(self._trainable())
            self._adopt(engine)
            layout = engine.work.layout
            self._place_proxes(engine)
            has_peers = engine.work.transport.rank is not None
            if has_peers or self._lockstep.needs_handshake:
                self._placement.check_unchanged()
            may_be_ddp = has_peers and not self._has_stepped
            with refusals.no_ddp_forward(layout.params) if may_be_ddp else contextlib.nullcontext():
                loss = self._lockstep.step(engine, closure, self._description)
        self._has_stepped, self._dual0 = True, None
        return loss

    def converged(self, tol: float = 1e-6) -> bool:
        """Whether `info.residual` and `info.consensus_error` are both within `tol`.

        The answer is the same on every rank, and takes no communication.
        """
        tol = number("tol", tol, "It is a relative distance, such as 1e-6.", allow_low=True)
        if self._engine is None:
            return False
        convergence, eps = self._engine.record.convergence, self._engine.work.layout.eps
        if tol < eps:
            warnings.warn(
                f"converged({tol:g}) can never be true: the parameters round at {eps:.1e}. Use a "
                "larger tolerance, or float64.",
                stacklevel=2,
            )
        if not (convergence.residual <= tol and convergence.consensus_error <= tol):
            if convergence.is_stuck:
                warnings.warn(
                    "The steps are lost in the parameters' rounding, so converged() may never be "
                    "true. Use float64, scale the features alike, and check that the problem has "
                    "a solution.",
                    stacklevel=2,
                )
            return False
        # Parameters that were added or unfrozen since the last step have not been fitted.
        return set(map(id, self._trainable())) <= set(map(id, self._engine.work.layout.params))

    @property
    def info(self) -> Info:
        """The last step and the run's totals."""
        if self._engine is None:
            return Info(0, 0.0, 0.0, 0, torch.inf, torch.inf, 0, 0, 0, 0)
        record, work = self._engine.record, self._engine.work
        return Info(
            iteration=record.iteration,
            tau=record.steps.tau,
            beta=record.steps.beta,
            backtracks=record.backtracks,
            residual=record.convergence.residual,
            consensus_error=record.convergence.consensus_error,
            closure_calls=work.objective.calls,
            **work.transport.traffic._asdict(),
        )

    def register_prox(
        self, fn: Proxes, params: Tensor | nn.Module | Iterable[Tensor] | None = None
    ) -> RemovableHandle:
        """Give `params` (by default all) the prox `fn`, until the handle's `remove()`."""
        if fn is None:
            raise TypeError("register_prox needs a prox. To take one away, use its handle.")
        if isinstance(params, nn.Module):
            params = params.parameters()
        elif isinstance(params, Tensor):
            params = [params]
        return self._registry.register(
            checked_prox(fn, self._placement.agents),
            self._all_parameters() if params is None else params,
            self.param_groups,
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, on every rank at the same step. The run restarts where it stands."""
        if not isinstance(param_group, Mapping):
            raise TypeError(f"A parameter group is a dict with 'params', got {param_group!r}.")
        group = refusals.Group(param_group)
        refusals.check_group_keys(group)
        if "prox" in group:
            group["prox"] = checked_prox(group["prox"], self._placement.agents)
        if not isinstance(group["params"], Tensor | set):
            # Tied parameters come more than once, perhaps as (name, parameter).
            once = {id(p[1] if isinstance(p, tuple) else p): p for p in group["params"]}
            group["params"] = list(once.values())
        super().add_param_group(group)

    def state_dict(self) -> dict[str, Any]:
        """A copy of this agent's whole state. It holds neither the parameters nor the proxes."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        indices = iter(range(len(self._all_parameters())))
        groups = [{"params": [next(indices) for _ in g["params"]]} for g in self.param_groups]
        state = {"state": {}, "param_groups": groups, **self._exported()}
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from this rank's own saved state. The next step checks it against the others'."""
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        self._restore(self._kept(), state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        """Only public names and plain data, so that the code can move and the pickle still open."""
        placement = self._placement
        if placement.group is not None:
            raise TypeError("A process group cannot be copied or pickled. Use state_dict().")
        return {
            "format_version": FORMAT_VERSION,
            "arguments": self._arguments,
            "placement": (placement.topology, placement.agents, placement.timeout),
            "module": self._module,
            "defaults": self.defaults,
            "param_groups": [dict(group) for group in self.param_groups],
            "registered_proxes": self._registry.hooks,
            "dual0": self._dual0,
            "saved": None if self._engine is None else (self._kept(), self._exported()),
            "attributes": {k: v for k, v in vars(self).items() if not _is_internal(k)},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = version1.upgraded_pickle(state)
        topology, agents, timeout = state["placement"]
        self._attach(Placement(topology, agents, None, timeout, topology.size), state["module"])
        self._configure(topology, **state["arguments"])
        self._registry.hooks, self._dual0 = state["registered_proxes"], state["dual0"]
        groups = [refusals.Group(group) for group in state["param_groups"]]
        torch_state = {"defaults": state["defaults"], "state": defaultdict(dict)}
        super().__setstate__(state["attributes"] | torch_state | {"param_groups": groups})
        if state["saved"] is not None:
            self._restore(*state["saved"])

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler.step asks this before it touches anything.
        raise TypeError(NO_GRAD_SCALER)

    def _configure(self, topology: Topology, **arguments: Any) -> None:
        """Check the subclass's own arguments, and keep them in `_arguments` as plain values."""
        raise NotImplementedError

    def _shared_options(self) -> dict[str, Any]:
        """The arguments that all ranks must share, as JSON values."""
        raise NotImplementedError

    def _rule_options(self, params: list[Tensor]) -> RuleOptions:
        raise NotImplementedError

    def _attach(self, placement: Placement, module: nn.Module | None) -> None:
        self._placement, self._module = placement, module
        self._registry = ProxRegistry()
        self._engine: Engine | None = None
        self._built_for: list[Any] = []
        self._lockstep = Lockstep()
        self._setup: dict[str, Any] = {}  # the description of what the engine was built for
        self._has_stepped = False  # whether the engine has finished a step in this process

    def _build(self, params: list[Tensor]) -> Engine:
        options = self._rule_options(params)
        rule = rule_for(options)
        layout = Layout(params, self._placement.agents, wide=rule.needs_float64)
        return Engine(rule, options, layout, self._placement.transport(), self._module)

    def _place_proxes(self, engine: Engine) -> None:
        layout, found = engine.work.layout, self._registry.by_parameter(self.param_groups)
        proxes = [found[id(param)] for param in layout.params]
        if any(map(operator.is_not, proxes, layout.proxes)):
            for prox in proxes:
                checked_prox(prox, self._placement.agents)
            layout.proxes = proxes
            # The acceleration's history would go on extrapolating the old problem.
            self._lockstep.must_restart |= self._has_stepped and engine.work.reuse

    def _all_parameters(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _trainable(self) -> list[Tensor]:
        return [param for param in self._all_parameters() if param.requires_grad]

    def _kept(self) -> list[Tensor]:
        """The parameters that a state is about. A model may be frozen whole before it is saved."""
        trainable = self._trainable()
        return trainable if trainable or self._engine is None else self._engine.work.layout.params

    def _exported(self) -> dict[str, Any]:
        self._lockstep.check_whole()
        return export_state(self._engine_for(self._kept()), self._description())

    def _restore(self, params: list[Tensor], saved: Mapping[str, Any]) -> None:
        engine = self._engine_for(params)
        restore_state(engine, self._description(), saved)
        self._adopt(engine)
        self._lockstep.state_was_loaded()

    def _engine_for(self, params: list[Tensor]) -> Engine:
        """The engine, or a successor if parameters were added, frozen, converted or moved."""
        if self._engine is None:
            refusals.check_materialised(params)
        old, wanted = self._engine, _signature(params)
        if old is not None and wanted == self._built_for:
            return old
        refusals.check_parameters(params, self._placement.agents, self._placement.group)
        if self._placement.topology.size > 1:
            self._placement.check_unchanged()
        with torch.inference_mode(False), torch.no_grad():
            engine = self._build(params)
            if self._dual0 is not None and (old is None or not old.record.iteration):
                engine.work.layout.gather([self._dual0.get(p) for p in params], engine.work.u)
        if old is not None and [w[:3] for w in wanted] == [w[:3] for w in self._built_for]:
            # Only the device has changed.
            restore_state(engine, {}, export_state(old, {}))
        elif old is not None:
            engine.record = engine.record._replace(iteration=old.record.iteration)
            engine.work.transport.traffic = old.work.transport.traffic
            engine.work.objective.calls = old.work.objective.calls
        return engine

    def _adopt(self, engine: Engine) -> None:
        if engine is not self._engine:
            self._engine, self._built_for = engine, _signature(engine.work.layout.params)
            self._setup, self._has_stepped = self._description(), False
            self._lockstep.needs_handshake = True

    def _description(self) -> dict[str, Any]:
        if not self._trainable():
            return self._setup
        topology = self._placement.topology
        return {
            "the number of agents (world size)": topology.size,
            "simulated": self._placement.agents is not None,
            "the topology": f"{len(topology.edges)} edges (digest {topology.fingerprint})",
            "parameters": [
                f"{tuple(p.shape)} {p.dtype}" if p.requires_grad else "frozen"
                for p in self._all_parameters()
            ],
            **self._shared_options(),
        }

    def _checked_dual(self, dual0: Any) -> dict[Tensor, Tensor]:
        params = self._all_parameters()
        duals = [dual0] if torch.is_tensor(dual0) or not isinstance(dual0, Iterable) else [*dual0]
        if [isinstance(d, Tensor) and d.shape for d in duals] != [p.shape for p in params]:
            raise ValueError(
                "dual0 needs one tensor for each parameter, in order and of its shape: "
                f"{[tuple(p.shape) for p in params]}."
            )
        return {param: dual.detach().clone() for param, dual in zip(params, duals, strict=True)}


def _is_internal(attribute: str) -> bool:
    """False for what a user or a subclass has put on the optimiser."""
    return attribute in _OWN_ATTRIBUTES or attribute.endswith("_hooks")


def _signature(params: list[Tensor]) -> list[tuple[Any, ...]]:
    return [(id(p), p.shape, p.dtype, p.device) for p in params]
