"""One point of a front: a design for one objective with the others held, and what it gives of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import SolveError
from ...base.records import Array
from ...base.status import Status
from ..guesses import carried_over
from ..levels import Level, Subproblem
from ..mesh import Mesh
from ..outcome import PlanRecord, Promise
from ..plan import Plan
from ..problem import Objective
from ..schedule import Schedule
from ..scheduling import scheduled
from ..search import Search
from ..setting import Setting
from ..spread import Spread
from ..trial import ALLOWED, Trial

# Shares of an objective's size.
SAME = 10 * ALLOWED  # as far as a search may let its objective be off
_GIVE = 2 * ALLOWED  # a level at the very optimum would leave an interior-point method no interior
_WORTH_A_SOLVE = 5 * SAME
_EXACT = 1e-6  # members differ by less in what the recipe alone decides, such as the volume fed


@dataclass(frozen=True, eq=False)
class Point:
    """`plan` is that of the subproblem, whose objective is the `lead`."""

    plan: Plan
    lead: int
    promises: list[Promise]
    caveat: str = ""

    @property
    def gains(self) -> Array:
        """The objectives, with such signs that more is better."""
        return np.array([own.objective.sense * own.value for own in self.promises])


@dataclass(frozen=True, eq=False)
class Designer:
    """Its methods are jobs. `sizes` are 0 until the ends are known. Levels are gains, by objective."""

    setting: Setting
    sizes: Array

    @property
    def objectives(self) -> list[Objective]:
        return self.setting.problem.objectives

    def best(self, lead: int, levels: Mapping[int, float], guide: PlanRecord | None = None) -> Point:
        plan = replace(self.setting, problem=self._problem(lead, levels), guide=guide).plan()
        return Point(plan, lead, [self._promise(plan.record, k) for k in range(len(self.objectives))])

    def between(self, lead: int, levels: Mapping[int, float], near: Point, far: Point) -> Point:
        """The first guess lies halfway, since an end such as no feed at all is a poor start.

        Where a level does not bind, nothing has asked for more of that objective yet.
        """
        guide, other = near.plan.record, far.plan.record
        decisions = carried_over(guide.schedule, other.schedule, other.decisions, guide.decisions)
        point = self.best(lead, levels, replace(guide, decisions=(guide.decisions + decisions) / 2))
        for k, level in levels.items():
            if point.gains[k] > level + SAME * self.sizes[k]:
                point = self._improved(point, k, range(len(self.sizes)))
        return point

    def lexicographic(self, end: Point) -> Point:
        """With the best of each next objective in turn that costs nothing of those before it.

        The order goes round from the lead, so that three ends lie at three different corners.
        """
        order = np.roll(range(len(self.sizes)), -end.lead).tolist()
        for count in range(2, len(order) + 1):
            end = self._improved(end, order[count - 1], order[:count])
        return end

    def plan_of(self, point: Point) -> Plan:
        """As the user sees it: for the problem as it was asked, with the first objective as its own."""
        plan, record, first = point.plan, point.plan.record, point.promises[0]
        careful = record.careful or record.schedule
        # Simpler forms are compared at the same values of the other objectives.
        careful = self._restated(careful, 0, self._held(point.gains, 0, range(len(self.sizes))))
        return replace(
            plan,
            problem=replace(self.setting.problem, inputs=plan.problem.inputs),
            objective=first.value,
            interval=first.interval,
            starts=plan.starts.assign(optimised=self.objectives[point.lead].text),
            record=replace(
                record,
                schedule=self._restated(record.schedule, 0, {}),
                careful=careful,
                promises=point.promises,
            ),
        )

    def _improved(self, point: Point, k: int, among: Sequence[int]) -> Point:
        """With as much of objective k as costs nothing of those `among` the others."""
        try:
            return self._with_more_of(point, k, among)
        except SolveError as error:
            if error.status is Status.INFEASIBLE:  # which only says that there is no more
                return point
            name = self.objectives[k].text
            return replace(point, caveat=f"The search for a better {name} at no cost failed: {error}")

    def _with_more_of(self, point: Point, k: int, among: Sequence[int]) -> Point:
        """A search for objective k finds what there is to gain, but knows nothing of the caution that the lead calls
        for. So the gain counts only if a design for the lead can keep it, and is no worse.
        """
        record = point.plan.record
        enough = point.gains[k] + _WORTH_A_SOLVE * self.sizes[k]
        most, decisions = self._most_of(point, k, among, _GIVE)
        if most > enough:
            # Part of that was bought with the give: at a smooth optimum, in proportion to its square root.
            most = min(most, 2 * most - self._most_of(point, k, among, 4 * _GIVE)[0])
        if most <= enough:
            return point
        gains = point.gains
        gains[k] = most
        once = replace(self, setting=replace(self.setting, options=replace(self.setting.options, starts=1)))
        guide = replace(record, decisions=decisions)
        other = once.best(point.lead, self._held(gains, point.lead, among), guide)
        changes = (other.gains - point.gains) / self.sizes
        is_better = changes[k] > SAME and changes[list(among)].min() >= -SAME
        is_bolder = len(other.plan.extrapolations) > len(point.plan.extrapolations)
        if not is_better or is_bolder or (other.plan.record.note and not record.note):
            return point
        return replace(other, plan=replace(other.plan, starts=point.plan.starts), caveat=point.caveat)

    def _most_of(self, point: Point, k: int, among: Sequence[int], give: float) -> tuple[float, Array]:
        """The gain in objective k and its decisions, with the point's own margins."""
        record = point.plan.record
        careful = replace(record.careful or record.schedule, stairs={})
        schedule = self._restated(careful, k, self._held(point.gains, k, among, give))
        found = Search(schedule, self.setting.options.method, record.decisions, "near")()
        return self.objectives[k].sense * found.objective, found.decisions

    def _held(self, gains: Array, lead: int, among: Sequence[int], give: float = _GIVE) -> dict[int, float]:
        return {k: gains[k] - give * self.sizes[k] for k in among if k != lead}

    def _problem(self, lead: int, levels: Mapping[int, float]) -> Subproblem:
        objectives = self.objectives
        held = [Level(objectives[k], objectives[k].sense * own, self.sizes[k]) for k, own in levels.items()]
        return Subproblem.of(self.setting.problem, objectives[lead], held, self.sizes[lead])

    def _restated(self, schedule: Schedule, lead: int, levels: Mapping[int, float]) -> Schedule:
        """The same decisions, for another subproblem. The user's limits come first, so their margins still apply."""
        problem = self._problem(lead, levels)
        other = scheduled(
            self.setting.goals(problem), problem, schedule.time, schedule.stated, schedule.timing
        )
        kept = ["profiles", "margins", "excuse", "stairs", "lower", "upper"]
        kept += ["distance_penalty"] * (problem.objective == schedule.problem.objective)
        return replace(other, **{name: getattr(schedule, name) for name in kept})

    def _promise(self, record: PlanRecord, k: int) -> Promise:
        schedule = self._restated(record.schedule, k, {})
        mesh = Mesh.coarsest(schedule) if record.times is None else Mesh(schedule, record.times)
        trial = Trial.of(mesh, record.decisions)
        objective, value = self.objectives[k], float(trial.objectives.mean())
        if not np.isfinite(value):
            raise SolveError(
                f"{objective.text} has no value for its recipe. Add a limit that keeps it defined."
            )
        interval = Spread.of(trial).objective_interval
        is_uncertain = interval and np.ptp(interval) > _EXACT * abs(value)
        return Promise(objective, value, interval if is_uncertain else None, schedule.goals)
