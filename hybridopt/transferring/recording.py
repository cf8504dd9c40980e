"""From an adapted member to the record that is predicted from and saved."""

from dataclasses import replace

import numpy as np

from ..base.records import Array
from ..base.status import Status
from ..fitting.recording import visited
from ..prediction.courses import Courses
from ..prediction.envelope import Envelope
from ..prediction.region import Region
from ..results.fit import FitRecord
from ..uncertainty.posterior import Posterior
from ..uncertainty.variation import Variation
from .adaptation import BETWEEN_RUNS, DRIFT, NOISE, STEADY, Adapted
from .evidence import Block
from .terms import with_parameters

_LEAST_STRENGTH = 1e-10  # of a direction among the correlations, so that they have an inverse
_NO_PRIOR = 1e-7  # a precision: the posterior holds the prior already, and must not get a vague one on top


def recorded(old: FitRecord, found: Adapted) -> FitRecord:
    """Its training runs are the new ones. The region of its learners' inputs is that of both."""
    training = found.training
    task = training.task
    states = training.simulated()
    training = training.refined_around(states)
    sds = found.prior.terms.sds(found.sds)
    effects = {
        name: replace(own, prior_sd=float(f"{sds[name]:.3g}"))
        for name, own in found.prior.terms.effects.items()
    }
    system = with_parameters(training.system, effects)
    system = replace(system, state_scale=task.state_scale)
    fine, _ = training.objective.stepper.split
    fine_states = training.objective.stepper.fine_states(states, system.p)
    is_measured = np.array([own.planned is None for own in task.start_rule.identities])
    _, envelope = visited(system, fine, fine_states, is_measured)
    features = system.graph.evaluate("features", fine_states, fine.points, system.p)[is_measured[fine.run]]
    factors = np.array([found.sds[Block(NOISE, j)] for j in range(len(task.model.observe))])
    status = Status.CONVERGED if found.is_converged else Status.ITERATION_LIMIT
    return FitRecord(
        system=system,
        status=status,
        message="The old fit was adapted." if found.is_converged else "Adapting the old fit did not settle.",
        method="transfer",
        wsse=task.readings.wsse(training.objective.predicted(training.values, states)),
        points=task.points,
        runs=task.grid.names,
        identities=task.start_rule.identities,
        run_starts=task.starts(training.values),
        first_rows=old.first_rows,
        variation=_between_runs(found),
        model_error=_model_error(found),
        between_groups=old.between_groups,
        resolution=training.objective.resolution(training.values, states),
        noise=replace(
            old.noise, absolute=old.noise.absolute * factors, relative=old.noise.relative * factors
        ),
        decay=old.decay,
        group_decay=old.group_decay,
        posterior=posterior_with(found.root[: task.n_theta]) if task.n_theta else None,
        region=old.region and _widened(old.region, features),
        envelope=old.envelope and envelope and _joined(old.envelope, envelope),
        courses=Courses.of(
            fine, fine_states, system.graph.evaluate("moved", fine_states, fine.rows, system.p)
        ),
        history=np.zeros((0, 3)),
    )


def _between_runs(found: Adapted) -> Variation | None:
    """The new runs may widen it, but are too few to narrow it."""
    if (variation := found.prior.variation) is None:
        return None
    factor = max(found.sds[Block(BETWEEN_RUNS)], 1)
    return replace(variation, steady=factor * variation.steady, drift=factor * variation.drift)


def _model_error(found: Adapted) -> Variation | None:
    if (gains := found.prior.gains) is None:
        return None
    drift = [found.sds[Block(DRIFT, k)] for k in range(len(gains.entries))]
    return replace(gains, steady=gains.steady * found.sds[Block(STEADY)], drift=gains.drift * drift)


def posterior_with(root: Array) -> Posterior:
    """For this root of the covariance."""
    sd = np.linalg.norm(root, axis=1)
    unit = root / np.where(sd > 0, sd, 1)[:, None]
    strengths, directions = np.linalg.eigh(unit @ unit.T + np.diag(sd == 0))
    factor = directions.T / np.sqrt(np.maximum(strengths, _LEAST_STRENGTH))[:, None]
    return Posterior(factor, np.full(len(sd), _NO_PRIOR), sd, 1.0)


def _widened(region: Region, features: Array) -> Region:
    along = features[np.isfinite(features).all(axis=1)] @ region.directions.T
    return replace(
        region, low=np.vstack([along, region.low]).min(0), high=np.vstack([along, region.high]).max(0)
    )


def _joined(old: Envelope, new: Envelope) -> Envelope:
    """Over the new runs' times, with the range of both and the larger sd."""
    nearest = np.abs(new.time[:, None] - old.time).argmin(axis=1)
    low, high, sd = (values[nearest] for values in (old.low, old.high, old.sd))
    return replace(
        new, low=np.minimum(new.low, low), high=np.maximum(new.high, high), sd=np.maximum(new.sd, sd)
    )
