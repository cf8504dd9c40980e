// What the sliders make of the recipe. It mirrors analysis/changes.py and analysis/recipe.py.
// A signal is {time, value, slope, before}, and an event is {time, amounts}.

const sorted = (times) => [...new Set(times)].sort((a, b) => a - b);

/** The value and the slope just after a time, or just before. */
function signalAt(signal, t, fromLeft = false) {
  let [low, high] = [0, signal.time.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (fromLeft ? signal.time[middle] < t : signal.time[middle] <= t) low = middle + 1;
    else high = middle;
  }
  const k = low - 1;
  return k < 0 ? [signal.before, 0] : [signal.value[k] + signal.slope[k] * (t - signal.time[k]), signal.slope[k]];
}

/** From pieces of [time, value, slope]. */
function signalOf(pieces, before) {
  const [time, value, slope] = [0, 1, 2].map((k) => pieces.map((piece) => piece[k]));
  return { time, value, slope, before };
}

function changedValue(change, level, value) {
  return change.how === "value" ? level : change.how === "scale" ? level * value : value + level;
}

const isWithin = (change, t) => t >= change.first && t < change.last;

function changedSignal(change, level, signal, start, isFlow) {
  const times = sorted([start, ...signal.time, change.first, change.last]).filter((t) => isFinite(t) && t >= start);
  const pieces = times.map((t) => {
    const [value, slope] = signalAt(signal, t);
    const gain = { value: 0, scale: level, shift: 1 }[change.how];
    return isWithin(change, t) ? [t, changedValue(change, level, value), gain * slope] : [t, value, slope];
  });
  const changed = signalOf(pieces, pieces[0][1]);
  return isFlow && change.how !== "scale" ? notNegative(changed) : changed;
}

function notNegative(signal) {
  const zeros = signal.time.map((t, k) => t - signal.value[k] / signal.slope[k]);
  const inside = zeros.filter((t, k) => t > signal.time[k] && t < (signal.time[k + 1] ?? Infinity));
  const times = sorted([...signal.time, ...inside]);
  const pieces = times.map((t, k) => {
    const [value, slope] = signalAt(signal, t);
    const flows = value + (slope * ((times[k + 1] ?? t + 1) - t)) / 2 > 0;
    return flows ? [t, Math.max(value, 0), slope] : [t, 0, 0];
  });
  return signalOf(pieces, Math.max(signal.before, 0));
}

/** Each step moves, and replaces those that it passes. */
function delayedSignal(change, delay, signal, start, isFlow) {
  const steps = [start, ...signal.time.filter((t) => t > start)].map((t) => {
    const moves = isWithin(change, t);
    return { moves, piece: [t + (moves ? delay : 0), ...signalAt(signal, t)] };
  });
  const moved = steps.filter((step) => step.moves).map((step) => step.piece[0]);
  const kept = [];
  let next = Infinity;
  for (const { moves, piece } of [...steps].reverse()) {
    const isPassed = piece[0] >= moved[0] && piece[0] <= moved.at(-1);
    if ((moves || !isPassed) && piece[0] < next) kept.unshift(piece);
    next = Math.min(next, piece[0]);
  }
  return signalOf(kept, isFlow ? 0 : steps[0].piece[1]);
}

function changedEvents(change, level, events, start, topUps) {
  const isChosen = (event, k) => change.events.includes(k) && isWithin(change, event.time) && event.amounts[k] !== 0;
  if (change.how === "delay") {
    const byTime = new Map();
    for (const event of events) {
      event.amounts.forEach((amount, k) => {
        if (!amount) return;
        const time = isChosen(event, k) ? Math.max(event.time + level, start) : event.time;
        if (!byTime.has(time))
          byTime.set(
            time,
            event.amounts.map(() => 0),
          );
        byTime.get(time)[k] += amount;
      });
    }
    return sorted(byTime.keys()).map((time) => ({ time, amounts: byTime.get(time) }));
  }
  return events.map((event) => {
    const old = event.amounts;
    const amounts = old.map((own, k) => (isChosen(event, k) ? Math.max(changedValue(change, level, own), 0) : own));
    for (const [to, below] of topUps) {
      const follows = old[below] === old[to] && !isChosen(event, below);
      amounts[below] = follows ? amounts[to] : Math.min(amounts[below], amounts[to]);
    }
    return { time: event.time, amounts };
  });
}

/** The run with each slider at its level. `starts` maps each start value that it states. */
function runAt(data, levels) {
  const run = { ...data.run, signals: [...data.run.signals], starts: new Map(data.run.starts) };
  data.sliders.forEach((slider, n) => {
    const level = levels[n];
    if (!slider.isFactor && level === slider.level) return;
    if (slider.choices) {
      slider.signals.forEach((k, choice) => (run.signals[k] = signalOf([], +(choice === level))));
    } else if (slider.isDuration) {
      run.end = run.start + changedValue(slider, level, run.end - run.start);
    } else if (slider.start) {
      run.starts.set(slider.start, changedValue(slider, level, run.starts.get(slider.start)));
    } else {
      const change = slider.how === "delay" ? delayedSignal : changedSignal;
      for (const k of slider.signals) {
        run.signals[k] = change(slider, level, run.signals[k], run.start, data.signals[k].isFlow);
      }
      if (slider.events.length) run.events = changedEvents(slider, level, run.events, run.start, data.topUps);
    }
  });
  run.events = run.events.filter((event) => event.time < run.end && event.amounts.some(Boolean));
  return run;
}

/** Where something is done or changes, with the run's start and end. */
function timesOf(run) {
  const changes = run.signals.flatMap((signal) =>
    signal.time.filter((t, k) => {
      const [value, slope] = signalAt(signal, t, true);
      return value !== signal.value[k] || slope !== signal.slope[k];
    }),
  );
  const times = [run.start, run.end, ...changes, ...run.events.map((event) => event.time)];
  return sorted(times).filter((t) => t >= run.start && t <= run.end);
}

/** The [time, value] on both sides of each change. */
function signalLine(run, k) {
  const ends = timesOf(run).flatMap((t) => [true, false].map((left) => [t, signalAt(run.signals[k], t, left)[0]]));
  return ends.slice(1, -1);
}

/** The table that `predict` reads, with the headers and units in which this model reads them. */
function recipeCsv(data, run) {
  const times = timesOf(run);
  const columns = [["time", times]];
  data.signals.forEach(({ name, ramps }, k) => {
    const found = times.map((t) => signalAt(run.signals[k], t));
    const slopes = found.map((own) => own[1]);
    columns.push([name, found.map((own) => own[0])]);
    if (ramps || slopes.some(Boolean) || times.length > data.denseRows) columns.push([`${name}_slope`, slopes]);
  });
  const amounts = new Map(run.events.map((event) => [event.time, event.amounts]));
  data.events.forEach(({ name }, k) => {
    const own = times.map((t) => amounts.get(t)?.[k] || null);
    if (own.some(Boolean)) columns.push([name, own]);
  });
  for (const [name, value] of [...run.starts, ...(run.start ? [["time", run.start]] : [])]) {
    columns.push([`${name}_initial`, [value]]);
  }
  const spellings = new Map(data.spellings);
  const cells = columns.map(([name, values]) => {
    const { header, scale, offset } = spellings.get(name);
    const cell = (value) => (value == null ? "" : Number((value * scale + offset).toPrecision(12)));
    return [header, ...times.map((_, row) => cell(values[row]))];
  });
  return cells[0].map((_, row) => cells.map((column) => column[row]).join(",") + "\n").join("");
}
