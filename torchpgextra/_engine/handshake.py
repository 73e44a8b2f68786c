"""What the ranks settle before their first step, and again when one of them has changed."""

from typing import Any, NamedTuple

from .._comm import agreement
from .engine import Engine
from .gossip import digests
from .membership import rejoin

PROTOCOL_VERSION = 2  # of what ranks send each other
SAVES_TRAFFIC = "full_batch with local_steps"  # in a description that has it, True


class PeersSaveTraffic(Exception):
    """Only some ranks were built for local steps. All must be, and then shake hands again."""


class Offer(NamedTuple):
    """What the optimiser has to say about its rank."""

    description: dict[str, Any]  # what all ranks must share
    examples: list[float] | None  # the local agents' `num_examples`
    was_moved: bool  # whether its parameters or its problem were changed from outside
    is_lenient: bool  # whether it has loaded a state with strict=False


def shake_hands(engine: Engine, offer: Offer) -> None:
    """Check that the ranks belong together, and prepare the engine for its next step."""
    record, work = engine.record, engine.work
    # Runs that have both converged share their residual, but hardly their dual.
    marks = [*record.steps, record.convergence.residual, record.largest_dual]
    own = offer._asdict() | {
        "transport": work.transport.setup(work.layout.device),
        "protocol": [PROTOCOL_VERSION, work.reducer.length],
        "rank": work.transport.rank or 0,
        "history": [record.exchanges, *marks],
        "iteration": record.iteration,
        "phase": [engine.options.local_steps, record.since_exchange],
        "dual": [0.0] * 3 if record.iteration else agreement.dual_projections(work.u),
        "is_foreign": engine.adopted_agents > 0,
        "weights": work.objective.weights,
        "request": engine.rule.request(record.rule),
        "lacks_copy": work.gossip.is_compressed and not work.gossip.has_copy,
    }
    gathered = work.transport.gather(own)
    agreement.check_protocols([note["protocol"][0] for note in gathered])
    notes = {key: [note[key] for note in gathered] for key in own}

    if len({SAVES_TRAFFIC in description for description in notes["description"]}) > 1:
        shared = [d | {SAVES_TRAFFIC: None, "acceleration": None} for d in notes["description"]]
        agreement.check_setups(shared)
        raise PeersSaveTraffic
    agreement.check_setups(notes["description"])
    agreement.check_protocols(notes["protocol"])
    agreement.check_transports(notes["transport"])
    agreement.check_ranks(notes["rank"])
    work.transport.connect(work.layout.device)
    weights = agreement.loss_weights(notes["examples"])
    histories_differ = any(history != own["history"] for history in notes["history"])
    # States from between the same two exchanges would end the run at different exchanges.
    histories_differ |= len(set(map(tuple, notes["phase"]))) > len(dict(notes["phase"]))
    must_rejoin = any(notes["is_foreign"]) or (any(notes["is_lenient"]) and histories_differ)
    if must_rejoin:
        exchanges = [history[0] for history in notes["history"]]
        rejoin(engine, exchanges, notes["iteration"])
    else:
        agreement.check_histories(notes["history"], notes["iteration"])
        agreement.check_starting_duals(notes["dual"], work.layout.eps)
        if any(notes["was_moved"]) or (record.exchanges and weights != notes["weights"]):
            engine.restart()
    work.objective.weigh(weights[work.transport.rank or 0])
    engine.is_granted = any(notes["request"])
    _start_copies(engine, must_rejoin or any(notes["lacks_copy"]))


def _start_copies(engine: Engine, on_all_ranks: bool) -> None:
    """Give x̂ its first value. Under compression, agents that differ gossip once in full."""
    work, gossip = engine.work, engine.work.gossip
    if not (on_all_ranks if gossip.is_compressed else gossip.keeps_copy and not gossip.has_copy):
        return
    x, lap = work.trial, None
    work.layout.gather(work.layout.params, x)
    if gossip.is_compressed:
        starts = {digest for found in work.transport.gather(digests(x)) for digest in found}
        if len(starts) > 1:
            lap = work.lap
            work.transport.gossip(x, lap, gossip.sent)
    gossip.set_copy(x, lap)
