// Integrates one member through a run: linearly implicit Euler steps with extrapolation, which suit stiff kinetics
// (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.9). It stops wherever a switch changes sides.
// A row is as in dynamics/graph.py, and a switch as in dynamics/switches.py.

const ORDER = 5;
const TOLERANCE = 1e-7; // relative
const NEGLIGIBLE = 1e-3; // of a state's peak so far: a smaller value counts as this in the error
const LEAST_PEAK = 1e-4; // of its typical size, for a state that has been zero
const NUDGE = 1e-7; // relative, for a difference quotient
const HALVINGS = 32; // of a step, to locate a switch
const MOST_STEPS = 20000; // beyond one for each interval
const SLIDING = 2; // in place of a side: both sides push the gap back to zero

class Failure extends Error {}

/** Of a matrix given as rows, by Gauss and Jordan's elimination. The rows are overwritten. */
function inverse(rows) {
  const n = rows.length;
  const swaps = [];
  for (let k = 0; k < n; k++) {
    let best = k;
    for (let i = k + 1; i < n; i++) if (Math.abs(rows[i][k]) > Math.abs(rows[best][k])) best = i;
    const pivot = rows[best];
    rows[best] = rows[k];
    rows[k] = pivot;
    swaps.push(best);
    const scale = 1 / pivot[k];
    pivot[k] = 1;
    for (let j = 0; j < n; j++) pivot[j] *= scale;
    for (let i = 0; i < n; i++) {
      const row = rows[i];
      const factor = row[k];
      if (i === k || factor === 0) continue;
      row[k] = 0;
      for (let j = 0; j < n; j++) row[j] -= factor * pivot[j];
    }
  }
  for (let k = n - 1; k >= 0; k--) {
    if (swaps[k] !== k) for (const row of rows) [row[k], row[swaps[k]]] = [row[swaps[k]], row[k]];
  }
  return rows;
}

function dot(a, b) {
  let sum = 0;
  for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

/** a + factor·b */
function added(a, factor, b) {
  const sum = a.slice();
  for (let i = 0; i < sum.length; i++) sum[i] += factor * b[i];
  return sum;
}

/** a + factor·matrix·b */
function addedProduct(a, factor, matrix, b) {
  const sum = a.slice();
  for (let i = 0; i < sum.length; i++) sum[i] += factor * dot(matrix[i], b);
  return sum;
}

/** The inverse of I - h·jacobian. */
function resolvent(jacobian, h) {
  const rows = jacobian.map((own) => own.slice());
  for (let i = 0; i < rows.length; i++) {
    for (let j = 0; j < rows.length; j++) rows[i][j] *= -h;
    rows[i][i] += 1;
  }
  return inverse(rows);
}

class Balances {
  constructor(member, signals) {
    this.functions = STRUCTURES[member.structure];
    this.signals = signals;
  }

  /** The row as it stands after this time. */
  advanced(row, elapsed) {
    const moved = row.slice();
    moved[0] += elapsed;
    for (let i = 2; i < 2 + this.signals; i++) moved[i] += elapsed * row[i + this.signals];
    return moved;
  }

  /** The slopes on either side of a switch, each with the rate of the gap: below it, then above. */
  eitherSide(x, row, p, sides, k) {
    return [-1, 1].map((side) => {
      const own = sides.map((other, j) => (j === k ? side : other));
      const slope = this.slope(x, row, p, own);
      return { slope, rate: this.functions.gapRates(x, row, p, own, slope)[k] };
    });
  }

  /** Along a sliding switch, it is the mixture of both sides that holds the gap (Filippov). */
  slope(x, row, p, sides) {
    const k = sides.indexOf(SLIDING);
    if (k < 0) return this.functions.slope(x, row, p, sides);
    const [below, above] = this.eitherSide(x, row, p, sides, k);
    const share = above.rate >= 0 ? 1 : below.rate <= 0 ? 0 : below.rate / (below.rate - above.rate);
    return added(below.slope, share, added(above.slope, -1, below.slope));
  }

  jacobian(x, row, p, sides, slope, peaks) {
    const rows = x.map(() => x.slice());
    for (let j = 0; j < x.length; j++) {
      const moved = x.slice();
      moved[j] += (x[j] < 0 ? -NUDGE : NUDGE) * (Math.abs(x[j]) + 10 * NEGLIGIBLE * peaks[j]);
      const other = this.slope(moved, row, p, sides);
      for (let i = 0; i < x.length; i++) rows[i][j] = (other[i] - slope[i]) / (moved[j] - x[j]);
    }
    return rows;
  }
}

/** One member's way through a run. `points` are to be shown, and `trace` has all that the bands need. */
class Course {
  constructor(member, run) {
    this.member = member;
    this.balances = new Balances(member, run.signals.length);
    this.functions = this.balances.functions;
    this.p = member.p;
    this.x = member.states.map((name, i) => run.starts.get(name) ?? member.start[i]);
    this.peaks = this.x.map((value, i) => Math.abs(value) || LEAST_PEAK * (member.sizes[i] || 1));
    this.sides = new Array(member.switches).fill(0);
    this.gaps = this.sides.map(() => NaN);
    this.width = Infinity;
    this.stepsLeft = MOST_STEPS;
    this.points = [];
    this.trace = [];
  }

  /** Each row with events has a second point, for the values after them. */
  follow(rows, volume) {
    for (const row of rows) {
      this.show(row);
      if (row.slice(2 + 2 * this.balances.signals).some(Boolean)) {
        if (!this.functions.isPossible(this.x, row, this.p)[0]) {
          throw new Failure("a withdrawal empties the vessel, or a top-up cannot reach its target", { cause: row[0] });
        }
        this.trace.push({ kind: "jump", x: this.x, row });
        this.x = this.functions.jumped(this.x, row, this.p);
        this.show(row);
      }
      if (row[1] > 0) this.cross(row);
      if (this.x[this.member.states.indexOf(volume)] <= 0) throw new Failure("the vessel runs dry", { cause: row[0] });
    }
    return this;
  }

  show(row) {
    this.points.push({ kind: "point", x: this.x, row });
    this.trace.push(this.points.at(-1));
  }

  cross(first) {
    this.stepsLeft++;
    this.settle(first);
    for (let left = first[1]; left > 0;) {
      const row = this.balances.advanced(first, first[1] - left);
      const { x, p, sides } = this;
      const slope = this.balances.slope(x, row, p, sides);
      const jacobian = this.balances.jacobian(x, row, p, sides, slope, this.peaks);
      const attempt = (h) => this.step(row, slope, jacobian, h);
      let step = this.accurateStep(attempt, left, row);
      if (this.crossed(step) >= 0) step = this.untilSwitch(attempt, step);
      this.trace.push({ kind: "step", x, row, sides, h: step.h, end: step.x });
      this.x = step.x;
      this.peaks = this.peaks.map((peak, i) => Math.max(peak, Math.abs(step.x[i])));
      if (sides.length) this.changeSides(step);
      left -= step.h;
    }
  }

  accurateStep(attempt, left, row) {
    for (;;) {
      if (this.stepsLeft-- <= 0 || !(this.width > 1e-14 * row[1])) {
        throw new Failure("the equations cannot be solved", { cause: row[0] });
      }
      const step = attempt(this.width < left ? Math.min(this.width, left / 2) : left);
      const gain = isFinite(step.error) ? Math.min(Math.max(0.8 * step.error ** (-1 / ORDER), 0.1), 4) : 0.1;
      this.width = gain >= 1 ? Math.max(gain * step.h, Math.min(this.width, 1e3 * step.h)) : gain * step.h;
      if (step.error <= 1) return step;
    }
  }

  step(row, slope, jacobian, h) {
    const { balances, p, sides } = this;
    let earlier = [];
    for (let count = 1; count <= ORDER; count++) {
      const matrix = resolvent(jacobian, h / count);
      let x = addedProduct(this.x, h / count, matrix, slope);
      for (let k = 1; k < count; k++) {
        x = addedProduct(x, h / count, matrix, balances.slope(x, balances.advanced(row, (k * h) / count), p, sides));
      }
      const better = [x];
      earlier.forEach((own, k) => better.push(added(better[k], (count - k - 1) / (k + 1), added(better[k], -1, own))));
      earlier = better;
    }
    const [rough, x] = earlier.slice(-2);
    let error = 0;
    for (let i = 0; i < x.length; i++) {
      error = Math.max(error, Math.abs(x[i] - rough[i]) / (TOLERANCE * (Math.abs(x[i]) + NEGLIGIBLE * this.peaks[i])));
    }
    const end = balances.advanced(row, h);
    return { h, x, error, row: end, gaps: this.functions.gaps(x, end, p, sides) };
  }

  /** The first switch that a step takes off its side, or -1. One that has just stopped sliding may start off it. */
  crossed({ gaps }) {
    return this.sides.findIndex((side, k) =>
      side ? side !== SLIDING && side * gaps[k] < Math.min(side * this.gaps[k], 0) : Math.abs(gaps[k]) > 0,
    );
  }

  untilSwitch(attempt, step) {
    for (let k = 0, before = 0; k < HALVINGS; k++) {
      const shorter = attempt((before + step.h) / 2);
      if (this.crossed(shorter) >= 0) step = shorter;
      else before = shorter.h;
    }
    return step;
  }

  changeSides(step) {
    const { x, row } = step;
    const crossed = this.crossed(step);
    const before = this.sides;
    this.gaps = step.gaps;
    if (crossed >= 0) {
      const [below, above] = this.balances.eitherSide(x, row, this.p, before, crossed);
      const side = below.rate > 0 && above.rate < 0 ? SLIDING : Math.sign(step.gaps[crossed]);
      this.sides = before.map((own, k) => (k === crossed ? side : own));
    }
    this.settle(row, crossed >= 0);
    if (crossed >= 0) this.trace.push({ kind: "switch", x, row, crossed, before, sides: this.sides });
  }

  /** A gap that has jumped, by an event, a signal or an earlier switch, decides its side anew. Sliding may end. */
  settle(row, alsoPassed = false) {
    const { x, p } = this;
    const sides = [...this.sides];
    sides.forEach((side, k) => {
      const gap = this.functions.gaps(x, row, p, sides)[k];
      const hasJumped = !(Math.abs(gap - this.gaps[k]) <= 1e-12 * (1 + Math.abs(row[0])));
      if (hasJumped || (alsoPassed && side !== SLIDING)) {
        sides[k] = Math.sign(gap) || 0;
      } else if (side === SLIDING) {
        const [below, above] = this.balances.eitherSide(x, row, p, sides, k);
        sides[k] = above.rate > 0 ? 1 : below.rate <= 0 ? -1 : SLIDING;
      }
    });
    this.sides = sides;
    this.gaps = this.functions.gaps(x, row, p, sides);
  }
}
