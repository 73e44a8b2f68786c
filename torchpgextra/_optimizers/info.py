"""What an optimiser reports after each step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Info:
    """The last step, and the run's totals. Only the last two fields differ between ranks.

    Attributes:
        iteration: Steps taken.
        tau: The step τ; the primal step is `beta * tau`. Zero before the first step.
        beta: The primal step over `tau`.
        backtracks: Trial points that the last step rejected.
        residual: An estimate of the distance to the solution, relative to ‖x‖.
        consensus_error: ‖(I − W)x‖ / ‖x‖, the disagreement between neighbours.
        gossip_rounds: Exchanges of vectors with the neighbours.
        reductions: Global sums of scalars.
        closure_calls: Calls of the closure in this process.
        bytes_sent: Bytes of vectors that this process's agents have sent.
    """

    iteration: int
    tau: float
    beta: float
    backtracks: int
    residual: float
    consensus_error: float
    gossip_rounds: int
    reductions: int
    closure_calls: int
    bytes_sent: int
