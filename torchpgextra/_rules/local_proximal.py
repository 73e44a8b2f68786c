"""The exact iteration for a fixed closure under local steps, compression or a group's `lr`.

It is the primal-dual method that Algorithm 3 linearises. With a stiffness ω that all agents share,
τ = 0.9·ω/‖𝓛‖, and x̂ the point of the last exchange, an exchange sets u ← u + τ·𝓛x̂. Every step is
then a proximal gradient step on

    f(x) + h(x) + ⟨u + τ·𝓛x̂, x⟩ + ω/2·‖x − x̂‖²,

of length 1/(L + ω), where each agent finds its own Lipschitz constant L by backtracking. Neither
the number of those steps nor their length moves the fixed point.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.options import RuleOptions
from .._engine.stats import START_WIDTH, StartStats, TrialStats
from .._engine.step_rule import StepReport, StepRule
from .._engine.stopping import Motion
from .._engine.workspace import Workspace
from .._linesearch.backtracking import LOSS_ROUNDINGS, Steps, no_step_found
from .._tensors.blocks import blocks, products, total

_DUAL_SHARE = 0.9  # of the longest stable τ, which leaves room for compression's error
_TOLERATED = 1.5  # a trial's curvature over L; a step of 1/L is stable up to 2
_FIRST_DECAY, _DECAY = 0.5, 0.95  # of L at each step, before and after its first rejection
_MOST_BACKTRACKS = 100
_FIRST_EPOCH, _EPOCH_GROWTH, _MOST_CHANGES, _LARGEST_CHANGE = 4.0, 1.15, 60, 3.0
_SHORTEST_STEP = 1e-30  # a user's prox need not accept zero


class LocalProximalRecord(NamedTuple):
    """ω balances the primal residual against the dual one, in ever longer epochs."""

    stiffness: float = 0.0  # ω; zero before the first exchange
    changes: int = 0
    exchanges: int = 0  # in this epoch
    travelled2: float = 0.0
    pulled2: float = 0.0
    refreshed_at: float = 0.0  # the largest ‖𝓛x̂‖ since x̂ was last sent whole


class _Agents(NamedTuple):
    """Arrays with an entry for each local agent."""

    lipschitz: np.ndarray  # zero while unknown
    was_rejected: np.ndarray
    jump2: np.ndarray  # since the last exchange


class LocalProximal(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        shape = work.layout.rows, len(_Agents._fields)
        self._agents = torch.zeros(shape, dtype=torch.float64, device="cpu")

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.saves_traffic

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + 6

    def fresh(self) -> LocalProximalRecord:
        return LocalProximalRecord()

    def rejoined(self, record: LocalProximalRecord) -> LocalProximalRecord:
        return LocalProximalRecord(record.stiffness, record.changes // 2)

    def portable(self) -> dict[str, Tensor]:
        return {"lipschitz": self._agents}

    def memory(self, record: LocalProximalRecord) -> dict[str, tuple[Tensor, bool]]:
        return {"lipschitz": (self._agents, True)}

    def advance(self, record: LocalProximalRecord) -> tuple[LocalProximalRecord, StepReport | None]:
        work, coupling = self._work, self._options.coupling
        work.begin(gossip=work.exchanges_now)
        start = StartStats(*work.start_stats().cpu().numpy())
        tau = _DUAL_SHARE * record.stiffness / coupling if coupling else 0.0
        agents, slopes2, backtracks = self._search(start, record.stiffness, tau)
        agents = agents._replace(jump2=agents.jump2 + start.jump2)
        report = None
        if work.exchanges_now:
            record, report = self._exchange(record, tau, start, agents, slopes2, backtracks)
            agents = agents._replace(jump2=0 * agents.jump2)
        else:
            work.raise_own_fault()
            work.is_writing = True
        self._agents.copy_(torch.from_numpy(np.stack(agents, 1)))
        work.accept()
        return record, report

    def _search(
        self, start: StartStats, stiffness: float, tau: float
    ) -> tuple[_Agents, np.ndarray, int]:
        """Leave a trial that passes. Returns the agents, their ‖Δ/step‖² and the backtracks."""
        work = self._work
        lipschitz, was_rejected, jump2 = self._agents.numpy().T.copy()
        factors = np.array([group.lr for group in work.groups])
        least, most = min(factors[factors > 0], default=1.0), max(factors.max(), 1.0)
        with np.errstate(all="ignore"):
            slope = np.sqrt(start.gradient2)
            length = np.maximum(np.sqrt(start.x2), start.magnitude / slope)
            guess = np.nan_to_num(10 * slope / np.where(length > 0, length, 1.0))
        lipschitz = np.where(lipschitz > 0, lipschitz, guess)
        can_go_on = np.isfinite(start.loss + start.x2 + start.gradient2).all()
        for backtracks in range(_MOST_BACKTRACKS):  # noqa: B007
            curvature = lipschitz + stiffness
            steps = 1 / np.where(curvature > 0, curvature, 1.0)
            self._descend(np.maximum(np.outer(factors, steps), _SHORTEST_STEP), stiffness, tau)
            work.evaluate_trial(differentiate=True)
            stats = TrialStats(*work.trial_stats().cpu().numpy())
            seen = most * self._curvature(start, stats, steps)
            fails = seen > _TOLERATED * lipschitz + stiffness / 2
            if not fails.any() or work.has_failed or not can_go_on:
                break
            raised = np.where(np.isinf(seen), 4 / steps, np.minimum(seen, 100 / steps))
            lipschitz, was_rejected = np.where(fails, raised, lipschitz), was_rejected + fails
        else:
            work.require(torch.from_numpy(~fails).to(work.layout.device), lambda _: no_step_found())
        decayed = lipschitz * np.where(was_rejected > 0, _DECAY, _FIRST_DECAY)
        lipschitz = np.where(np.isnan(seen), lipschitz, np.maximum(decayed, seen))
        agents = _Agents(lipschitz, np.minimum(was_rejected, 1), jump2)
        return agents, stats.moved2 / (least * steps) ** 2, backtracks

    def _descend(self, steps: np.ndarray, stiffness: float, tau: float) -> None:
        """`steps` has one for each parameter and agent."""
        work, gossip, layout = self._work, self._work.gossip, self._work.layout
        if work.exchanges_now:
            centre, lap, pull = gossip.next_sent(work.x, work.trial), work.lap, 2 * tau
        else:
            centre, lap, pull = gossip.sent, gossip.sent_lap, tau
        for out, x, sent, gradient, u, own_lap in blocks(
            work.trial, work.x, centre, work.gradient, work.u, lap
        ):
            torch.sub(x, sent, out=out).mul_(stiffness).add_(gradient).add_(u)
            out.add_(own_lap, alpha=pull)
        columns = torch.from_numpy(steps).to(work.x).unsqueeze(2)
        for out, x, step in zip(
            layout.columns(work.trial), layout.columns(work.x), columns, strict=True
        ):
            torch.addcmul(x, out, step, value=-1, out=out)
        work.apply_prox(steps)

    def _curvature(self, start: StartStats, stats: TrialStats, steps: np.ndarray) -> np.ndarray:
        """h's, along the move. NaN where rounding hides it, and infinite outside h's domain."""
        with np.errstate(all="ignore"):
            rounding = LOSS_ROUNDINGS * stats.eps
            is_resolved = stats.moved2 > rounding**2 * (start.x2 + steps**2 * start.gradient2)
            # Where h is not convex, its values can show a rise that its gradients miss.
            gap = stats.gap - rounding * (start.magnitude + start.x2 / steps)
            seen = np.where(is_resolved, np.maximum(stats.curvature, gap) / stats.moved2, np.nan)
        return np.where(np.isfinite(stats.rise + stats.moved2), seen, np.inf)

    def _exchange(
        self,
        record: LocalProximalRecord,
        tau: float,
        local: StartStats,
        agents: _Agents,
        slopes2: np.ndarray,
        backtracks: int,
    ) -> tuple[LocalProximalRecord, StepReport]:
        work, gossip, size = self._work, self._work.gossip, self._work.transport.size
        ends = (work.x, gossip.sent) if self._options.local_steps > 1 else (work.trial, work.x)
        travelled2 = total(products((new - old,) * 2) for new, old in blocks(*ends)).sum()
        fields = np.stack([*local._replace(jump2=agents.jump2), slopes2, agents.lipschitz]).sum(1)
        own = torch.cat([torch.from_numpy(fields).to(travelled2.device), travelled2.view(1)])
        is_frozen = not any(group.lr for group in work.groups)
        extra = [work.layout.rows * self._options.local_steps, backtracks > 0, is_frozen]
        *sums, slope2, lipschitz, travelled2, local_steps, rejected, frozen = work.sum(
            own, extra
        ).tolist()
        start, lipschitz = StartStats(*sums), lipschitz / size
        step = 1 / (lipschitz + record.stiffness or 1.0)
        motion = Motion(
            step=step,
            residual=step * math.sqrt(slope2 + tau**2 * start.lap2),
            moved=math.sqrt(travelled2),
            size=math.sqrt(start.x2),
            push=step * math.sqrt(start.gradient2),
            disagreement=2 * math.sqrt(start.lap2),
        )
        is_exact = self._is_time_to_refresh(record, start)
        if is_exact:
            whole = work.layout.allocate()
            work.transport.gossip(work.x, whole, work.gradient)

        work.is_writing = True
        work.u.add_(work.lap, alpha=tau)
        gossip.commit(work.x, work.lap)
        if is_exact:
            gossip.set_copy(work.x, whole)
            work.layout.release(whole)
        largest = 0.0 if is_exact else record.refreshed_at
        record = record._replace(refreshed_at=max(largest, math.sqrt(start.lap2)))
        if self._options.coupling and not (frozen or motion.lost_in_rounding(work.layout.eps)):
            record = self._balanced(record, motion, start, lipschitz, local_steps / size)
        steps = Steps(step / tau, tau) if tau else Steps(1.0, step)
        return record, StepReport(steps, int(rejected > 0), None if frozen else motion, start)

    def _is_time_to_refresh(self, record: LocalProximalRecord, start: StartStats) -> bool:
        """𝓛x̂ is a running sum. What it rounded away while it was large would shift Σu for ever."""
        shrinkage = torch.finfo(self._work.layout.dtype).eps ** (1 / 3)
        has_shrunk = 0 < math.sqrt(start.lap2) < shrinkage * record.refreshed_at
        return self._work.gossip.is_compressed and has_shrunk

    def _balanced(
        self,
        record: LocalProximalRecord,
        motion: Motion,
        start: StartStats,
        lipschitz: float,
        local_steps: float,
    ) -> LocalProximalRecord:
        if not record.stiffness:
            return record._replace(stiffness=1 / (motion.step * math.sqrt(local_steps)))
        epoch = record._replace(
            exchanges=record.exchanges + 1,
            travelled2=record.travelled2 + motion.moved**2,
            pulled2=record.pulled2 + start.lap2 / self._options.coupling**2,
        )
        is_over = epoch.exchanges >= _FIRST_EPOCH * _EPOCH_GROWTH**record.changes
        if not is_over or record.changes >= _MOST_CHANGES:
            return epoch
        ratio = (epoch.pulled2 / epoch.travelled2) ** 0.25 if epoch.travelled2 else math.inf
        stiffness = record.stiffness * min(max(ratio, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        # Below this, the local steps cannot reach the minimiser that ω would allow.
        stiffness = max(stiffness, lipschitz / (2 * local_steps))
        return LocalProximalRecord(stiffness, record.changes + 1, refreshed_at=record.refreshed_at)
