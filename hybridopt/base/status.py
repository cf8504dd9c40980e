"""How a solve ended. Code branches on these; the message beside one is for people."""

import enum


class Status(enum.StrEnum):
    """How a fit, a design or one of their solves ended."""

    CONVERGED = "converged"
    TARGET_REACHED = "target reached"
    STOPPED_EARLY = "stopped early"
    NOTHING_TO_ESTIMATE = "nothing to estimate"

    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    INTERRUPTED = "interrupted"
    NOT_FINITE = "not finite"
    INFEASIBLE = "infeasible"
    INACCURATE = "inaccurate"  # the adaptive integrator does not confirm the result
    BAD_INPUT = "bad input"
    FAILED = "failed"  # for any other reason, or one that was not recorded

    @property
    def succeeded(self) -> bool:
        """Whether the solve ended as it was asked to."""
        return self in (self.CONVERGED, self.TARGET_REACHED, self.STOPPED_EARLY, self.NOTHING_TO_ESTIMATE)

    @property
    def halted(self) -> bool:
        """Whether it was stopped from outside, so that no further stage may run."""
        return self in (self.TIME_LIMIT, self.INTERRUPTED)
