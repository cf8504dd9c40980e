// The members' courses pooled into one forecast, as in prediction/forecasting.py and uncertainty/pooling.py.

const INTERVALS = 120; // of equal length, beside those that the recipe needs
const SAME_TIME = 1e-9; // of the duration
const SAME_CONDITION = 1e-6; // of its range in the training runs

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** A correction's offsets at one point. They cost far more than the balances, so the members share them. */
class Correction {
  constructor(conditions, widths) {
    this.conditions = conditions;
    this.widths = widths;
    this.offsets = offsetsOf(conditions);
    this.slopes = [];
  }

  suits(conditions) {
    return conditions.every((value, i) => Math.abs(value - this.conditions[i]) <= SAME_CONDITION * this.widths[i]);
  }

  /** The offsets, once an unknown that moves the conditions by `shift` is nudged. */
  nudged(shift) {
    let offsets = this.offsets;
    shift.forEach((own, i) => {
      if (Math.abs(own) <= 100 * SAME_CONDITION * this.widths[i]) return;
      const moved = () => this.conditions.map((value, j) => value + (i === j) * SMALL * this.widths[i]);
      this.slopes[i] ??= quotient(offsetsOf(moved()), this.offsets);
      offsets = added(offsets, (SMALL * own) / this.widths[i], this.slopes[i]);
    });
    return offsets;
  }
}

function rowsOf(data, run) {
  const duration = run.end - run.start;
  const needed = timesOf(run);
  const even = Array.from({ length: INTERVALS }, (_, k) => run.start + (duration * k) / INTERVALS);
  const isNew = (t) => t < run.end && needed.every((own) => Math.abs(own - t) > SAME_TIME * duration);
  const times = sorted([...needed, ...[...even, ...data.switchTimes].filter(isNew)]);
  const amounts = new Map(run.events.map((event) => [event.time, event.amounts]));
  return times.map((t, k) => {
    const signals = run.signals.map((signal) => signalAt(signal, t));
    const [values, slopes] = [0, 1].map((part) => signals.map((own) => own[part]));
    return [t, (times[k + 1] ?? t) - t, ...values, ...slopes, ...(amounts.get(t) ?? data.events.map(() => 0))];
  });
}

/** What leaves the region that a member's learners were trained in. One input explains it better than several. */
function outsideAt({ member, functions, p }, { x, row }) {
  const features = functions.features(x, row, p);
  const beyond = member.region.filter(({ direction, low, high }) => {
    const along = dot(direction, features);
    return along < low || along > high;
  });
  const single = beyond.filter(({ direction }) => direction.filter(Boolean).length === 1);
  return (single.length ? single : beyond).map((own) => own.label);
}

/** `values` and, once `addBands` is done, `lower` and `upper` are by point and then by quantity.
 * A member that fails is left out, unless half of them do. That throws a `Failure`.
 */
class Forecast {
  constructor(data, run) {
    this.data = data;
    this.run = run;
    if (!(run.end > run.start)) throw new Failure("the run ends before it starts", { cause: run.start });
    for (const [name, low, high] of data.bounds) {
      const value = run.starts.get(name);
      if (value < low || value > high) throw new Failure(`${name} starts outside its bounds`, { cause: run.start });
    }
    const rows = rowsOf(data, run);
    const corrections = [];
    this.failures = [];
    this.courses = data.members.flatMap((member) => {
      try {
        return [this.evaluated(new Course(member, run).follow(rows, data.volume), corrections)];
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        this.failures.push(error);
        return [];
      }
    });
    if (this.failures.length >= this.courses.length) throw this.failures[0];
    this.time = this.courses[0].points.map((point) => point.row[0]);
    this.values = this.time.map((_, k) => data.quantities.map((_, i) => mean(this.ofMembers(k, i))));
    this.outside = this.time.map((_, k) => this.blamedAt(k));
  }

  evaluated(course, corrections) {
    const { functions, p } = course;
    course.points.forEach((point, k) => {
      const conditions = functions.conditions(point.x, point.row, p);
      if (!corrections[k]?.suits(conditions)) corrections[k] = new Correction(conditions, this.data.conditionWidths);
      point.correction = corrections[k];
      point.values = functions.values(point.x, point.row, p, point.correction.offsets);
      const isLast = k === course.points.length - 1;
      const broken = this.data.quantities.find((own, i) => !isFinite(point.values[i]) && (isLast || own.isNeeded));
      if (broken) throw new Failure(`${broken.name} has no finite value`, { cause: point.row[0] });
    });
    return course;
  }

  ofMembers(k, i) {
    return this.courses.map((course) => course.points[k].values[i]);
  }

  /** The input that most members find new at a point, if enough of them find any. */
  blamedAt(k) {
    const found = this.courses.map((course) => outsideAt(course, course.points[k]));
    if (mean(found.map((labels) => +(labels.length > 0))) <= this.data.quorum) return null;
    const votes = (label) => found.filter((labels) => labels.includes(label)).length;
    return found.flat().reduce((best, label) => (votes(label) > votes(best) ? label : best));
  }

  *addBands() {
    const each = [];
    for (const course of this.courses) each.push(yield* variancesOf(course, this.run));
    const ends = this.values.map((values, k) => {
      const sds = values.map((value, i) => {
        const squares = this.ofMembers(k, i).map((own) => (own - value) ** 2);
        const spread = (mean(squares) * each.length) / Math.max(each.length - 1, 1);
        const own = mean(each.map((variances) => variances[k][i]));
        return Math.sqrt(this.data.bootstrap ? Math.max(spread, own) : spread + own);
      });
      return intervalsOf(values, sds);
    });
    this.lower = ends.map((own) => own.slice(0, own.length / 2));
    this.upper = ends.map((own) => own.slice(own.length / 2));
  }
}
