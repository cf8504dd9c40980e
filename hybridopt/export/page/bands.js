// Carries each of a member's sources of uncertainty along its course, linearly, as uncertainty/propagation.py does.

const SMALL = 1e-6; // of an unknown's standard deviation, for a difference quotient
const GAMMA = 1 - Math.SQRT1_2; // of the L-stable, diagonally implicit Runge-Kutta method with two stages

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return new Float32Array(bytes.buffer);
}

/** For each unknown, how it moves the start, and the nudged p of each stretch in which it acts. */
function unknownsOf(member) {
  member.unknowns ??= member.sources.flatMap(({ size, entries, edges, ...packed }) => {
    const [states, changes] = [unpacked(packed.states), unpacked(packed.p)];
    const [n, stretches] = [member.states.length, edges.length + 1];
    return Array.from({ length: size }, (_, z) => {
      const p = Array.from({ length: stretches }, (_, k) => {
        const own = changes.subarray((z * stretches + k) * entries.length).subarray(0, entries.length);
        if (!own.some(Boolean)) return member.p;
        const nudged = member.p.slice();
        entries.forEach((entry, i) => (nudged[entry] += SMALL * own[i]));
        return nudged;
      });
      return { start: Array.from(states.subarray(z * n, (z + 1) * n)), p, edges };
    });
  });
  return member.unknowns;
}

function nudgedAt({ p, edges }, t) {
  let k = 0;
  while (k < edges.length && edges[k] < t) k++;
  return p[k];
}

const quotient = (nudged, plain) => nudged.map((value, i) => (value - plain[i]) / SMALL);

/** Returns the variances of the values at each point. It yields often, so that a slider can interrupt it. */
function* variancesOf(course, run) {
  const { member, balances, functions, p } = course;
  const unknowns = unknownsOf(member);
  const none = member.states.map(() => 0);
  let slopes = unknowns.map(({ start }) => start.map((own, i) => (run.starts.has(member.states[i]) ? 0 : own)));
  const variances = [];
  for (const item of course.trace) {
    const { kind, x, row, sides } = item;
    const each = (t, work) => slopes.map((slope, z) => work(slope, nudgedAt(unknowns[z], t)));
    if (kind === "step") {
      const middle = x.map((value, i) => (value + item.end[i]) / 2);
      const at = balances.advanced(row, item.h / 2);
      const plain = balances.slope(middle, at, p, sides);
      const jacobian = balances.jacobian(middle, at, p, sides, plain, course.peaks);
      const once = resolvent(jacobian, GAMMA * item.h);
      const both = once.map((own) =>
        own.map(
          (_, j) =>
            GAMMA * own[j] +
            (1 - GAMMA) *
              dot(
                own,
                once.map((r) => r[j]),
              ),
        ),
      );
      slopes = each(at[0], (slope, nudged) => {
        const forcing = nudged === p ? none : quotient(balances.slope(middle, at, nudged, sides), plain);
        return addedProduct(slope, item.h, both, addedProduct(forcing, 1, jacobian, slope));
      });
    } else if (kind === "jump") {
      const plain = functions.jumped(x, row, p);
      slopes = each(row[0], (slope, nudged) => quotient(functions.jumped(added(x, SMALL, slope), row, nudged), plain));
    } else if (kind === "switch") {
      // An unknown that brings the switch forward gains the difference of the two slopes for that time.
      const before = balances.slope(x, row, p, item.before);
      const change = added(balances.slope(x, row, p, sides), -1, before);
      const rate = functions.gapRates(x, row, p, item.before, before)[item.crossed];
      const gap = (at, own) => functions.gaps(at, row, own, item.before)[item.crossed];
      slopes = each(row[0], (slope, nudged) => {
        const earlier = (gap(added(x, SMALL, slope), nudged) - gap(x, p)) / SMALL / rate;
        return isFinite(earlier) ? added(slope, earlier, change) : slope;
      });
    } else {
      const conditions = functions.conditions(x, row, p);
      const variance = item.values.map(() => 0);
      each(row[0], (slope, nudged) => {
        const moved = added(x, SMALL, slope);
        const shift = quotient(functions.conditions(moved, row, nudged), conditions);
        const values = functions.values(moved, row, nudged, item.correction.nudged(shift));
        for (let i = 0; i < values.length; i++) variance[i] += ((values[i] - item.values[i]) / SMALL) ** 2;
      });
      variances.push(variance);
    }
    yield;
  }
  return variances;
}
