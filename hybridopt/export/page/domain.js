// Why a forecast extrapolates, in words. domain.py has the limits.

/** The duration and the volumes, by their names in control/totals.py. */
function totalsOf(data, { run, courses: [course] }) {
  const found = new Map([["duration", run.end - run.start]]);
  if (!data.volume) return found;
  const { balances, functions, p, points } = course;
  let moved = data.domain.flows.map(() => 0);
  for (const { kind, x, end, row, h } of course.trace) {
    if (kind === "jump") moved = added(moved, 1, functions.boluses(x, row, p));
    if (kind !== "step") continue;
    moved = added(
      added(moved, h / 2, functions.flows(x, row, p)),
      h / 2,
      functions.flows(end, balances.advanced(row, h), p),
    );
  }
  const [start, final] = [points[0], points.at(-1)].map(({ x }) => x[course.member.states.indexOf(data.volume)]);
  found.set("start volume", start);
  for (const [name, volume] of [
    ...data.domain.flows.map((own, k) => [`volume of ${own}`, moved[k]]),
    ["final volume", final],
  ]) {
    found.set(name, volume).set(`${name} per start volume`, volume / start);
  }
  return found;
}

/** A sentence for the first of the values that passes the limits, if one does. */
function beyond(subject, values, { unit, seen, limits }) {
  const value = [Math.min(...values), Math.max(...values)].find((own) => own < limits[0] || own > limits[1]);
  if (value === undefined) return [];
  const range = [...new Set(seen.map((own) => shown(own)))].join(" to ");
  return [`${subject} ${withUnit(shown(value), unit)}. The training runs had ${withUnit(range, unit)}.`];
}

function doubtsOf(data, forecast, levels) {
  const { run, outside, time, failures } = forecast;
  const found = [...new Set(outside.filter(Boolean))].map((label) => {
    const when = withUnit(shown(time[outside.indexOf(label)]), data.timeUnit);
    return `At time ${when}, ${label} leaves the region seen in training.`;
  });
  if (failures.length)
    found.push(`${failures.length} of the model's ${data.members.length} members fail here, and are left out.`);
  if (!data.domain) return found;
  const totals = totalsOf(data, forecast);
  const isSet = (name) =>
    data.sliders.some((own, k) => own.start === name && (own.isFactor || levels[k] !== own.level));
  for (const own of data.domain.totals) found.push(...beyond(`The ${own.name} is`, [totals.get(own.name)], own));
  for (const own of data.domain.inputs) {
    found.push(
      ...beyond(
        `${own.name} reaches`,
        signalLine(run, own.signal).map((point) => point[1]),
        own,
      ),
    );
  }
  for (const { signal, name } of data.domain.unseenGroups) {
    if (signalLine(run, signal).some(([, value]) => value))
      found.push(`No training run had this ${name}. It is predicted as a typical one, with wider bands.`);
  }
  for (const own of data.domain.starts) {
    if (own.isGiven || isSet(own.name)) found.push(...beyond(`${own.name} starts at`, [run.starts.get(own.name)], own));
  }
  for (const { slider, name } of data.domain.untriedDelays) {
    if (levels[slider]) found.push(`${name} had the same timing in all training runs.`);
  }
  return found;
}
