// The controls, and what follows each change: the curves at once, and their bands in slices of time.

const SLICE = 20; // milliseconds of work on the bands, after which the browser has its turn
const PAUSE = 40; // milliseconds before that work begins, in which the curves are painted

const byId = (id) => document.getElementById(id);

/** Calls `changed` with each new level. Returns what shows a level. */
function addControl(parent, slider, id, changed) {
  const meaning = slider.meaning && slider.meaning !== slider.label && !(slider.start && !slider.isFactor);
  const label = element("label", { for: id }, slider.label, meaning ? element("small", {}, slider.meaning) : "");
  const row = element("div", { class: "slider" }, label);
  const inputs = [];
  if (slider.choices) {
    inputs.push(element("select", { id }, ...slider.choices.map((text, k) => element("option", { value: k }, text))));
    row.append(...inputs);
  } else {
    const ends = { min: slider.low, max: slider.high };
    const name = withUnit(`${slider.label}, as a number`, slider.unit && `(${slider.unit})`);
    inputs.push(element("input", { type: "number", ...ends, step: "any", "aria-label": name }));
    inputs.push(element("input", { type: "range", ...ends, step: slider.step, id }));
    row.append(inputs[0], element("span", {}, slider.unit), inputs[1]);
  }
  let current;
  const show = (level, typing) => {
    current = level;
    for (const input of inputs) if (input !== typing) input.value = Number(level.toPrecision(6));
    if (!slider.choices) inputs[1].setAttribute("aria-valuetext", withUnit(shown(level, 6), slider.unit));
    row.classList.toggle("moved", level !== slider.level);
  };
  for (const input of inputs) {
    input.addEventListener("input", () => {
      if (input.value === "" || input.validity.rangeOverflow || input.validity.rangeUnderflow) return;
      show(Number(input.value), input);
      changed(current);
    });
    input.addEventListener("blur", () => show(current));
  }
  parent.append(row);
  return show;
}

/** A response's value and, if the bands are done, its interval. */
function responseOf(forecast, { quantity, when }) {
  const pick = (rows) => {
    const values = rows.map((row) => row[quantity]);
    return when === "end" ? values.at(-1) : values.reduce((a, b) => (when === "highest" ? Math.max : Math.min)(a, b));
  };
  return [forecast.values, forecast.lower, forecast.upper].map((rows) => rows && pick(rows));
}

/** A class and words. A prediction with a `caveat` claims nothing. */
function judged({ sign, bound }, [value, lower, upper], caveat) {
  const meets = (own) => sign * (own - bound) >= -1e-6 * Math.abs(bound) - 1e-12;
  if (!meets(value)) return ["missed", meets(lower) || meets(upper) ? "✕ Probably not met" : "✕ Not met"];
  if (caveat) return ["unsure", `? Met, but ${caveat}`];
  if (lower === undefined) return ["", "Met by the curve"];
  return meets(lower) && meets(upper) ? ["met", "✓ Met"] : ["unsure", "? Met, but a run may miss"];
}

/** Each value holds until the next time. */
const stairs = ([times, values]) => times.slice(1).flatMap((t, k) => lineOf([times[k], t], [values[k], values[k]]));

const stems = (run, k) =>
  run.events.filter((own) => own.amounts[k]).map((own) => lineOf([own.time, own.time], [0, own.amounts[k]]));

class Page {
  constructor(data) {
    this.data = data;
    const chart = (id, own) => new Chart(byId(id), own, data.timeUnit);
    this.curves = data.quantities.map((own) => !own.isFinal && chart("curves", own));
    const isUsed = (k) =>
      data.sliders.some((own) => own.signals.includes(k) && own.how !== "scale") ||
      signalLine(data.run, k).some(([, value]) => value);
    this.signals = data.signals.map((own, k) => !own.isCategory && isUsed(k) && chart("recipe", own));
    this.events = data.events.map((own, k) => stems(data.run, k).length > 0 && chart("recipe", own));
    byId("recipe-heading").hidden = !byId("recipe").children.length;
    byId("band-key").append(`${100 * data.level} % interval for a new run`);
    byId("band-key").hidden = !data.hasBands;
    byId("runs-key").hidden = !data.quantities.some((own) => own.runs.length);
    byId("limit-key").hidden = !data.responses.some((own) => own.sign);
    const groups = new Map();
    this.controls = data.sliders.map((slider, k) => {
      if (!groups.has(slider.group))
        groups.set(slider.group, element("fieldset", {}, element("legend", {}, slider.group)));
      return addControl(groups.get(slider.group), slider, `slider-${k}`, (level) => {
        this.levels[k] = level;
        this.update();
      });
    });
    byId("sliders").append(...groups.values());
    byId("reset").addEventListener("click", () => this.reset());
    byId("download").addEventListener("click", () => this.download());
    this.reset();
  }

  reset() {
    this.levels = this.data.sliders.map((slider) => slider.level);
    this.controls.forEach((show, k) => show(this.levels[k]));
    this.update();
  }

  download() {
    const href = URL.createObjectURL(new Blob([recipeCsv(this.data, this.run)], { type: "text/csv" }));
    element("a", { href, download: "recipe.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }

  update() {
    const { data } = this;
    clearTimeout(this.timer);
    this.run = runAt(data, this.levels);
    this.isChanged = data.sliders.some((slider, k) => slider.level !== this.levels[k]);
    try {
      this.forecast = new Forecast(data, this.run);
    } catch (error) {
      const when = error instanceof Failure ? `At time ${withUnit(shown(error.cause), data.timeUnit)}, ` : "";
      this.forecast = null;
      this.setState("broken");
      this.say("failed", "No prediction.", `${when}${error.message}.`, ["Change the settings, or reset them."]);
      return;
    }
    if (!this.isChanged) this.first = this.forecast;
    this.doubts = doubtsOf(data, this.forecast, this.levels);
    this.setState(data.hasBands ? "pending" : "done");
    this.draw();
    if (data.hasBands) this.addBands(this.forecast.addBands(), PAUSE);
  }

  addBands(work, pause = 0) {
    this.timer = setTimeout(() => {
      for (const until = performance.now() + SLICE; performance.now() < until;) {
        if (!work.next().done) continue;
        this.banded = this.forecast;
        this.setState("done");
        return this.draw();
      }
      this.addBands(work);
    }, pause);
  }

  setState(state) {
    document.body.className = state;
    byId("download").disabled = state === "broken";
  }

  /** The reasons are folded away, so that the charts stay in place while a slider moves. */
  say(kind, headline, text, reasons = []) {
    const line = element("span", {}, element("strong", {}, headline), ` ${text}`);
    if (byId("headline").textContent !== line.textContent) byId("headline").replaceChildren(line);
    byId("reasons").replaceChildren(...reasons.map((own) => element("li", {}, own)));
    byId("sign").className = `note ${kind}`;
    byId("brief").textContent = headline;
    byId("brief").className = { doubt: "unsure", failed: "missed" }[kind] ?? "";
  }

  draw() {
    const { data, doubts } = this;
    if (doubts.length) {
      this.say("doubt", "Extrapolates.", doubts[0], [
        ...doubts.slice(1),
        "So the curves and their bands may be wrong.",
      ]);
    } else if (data.domain) {
      this.say("", "Within the training runs' range.", "", ["The model was trained on runs with settings like these."]);
    } else {
      this.say("", "No training runs to compare with.", "", ["The page cannot tell where the model extrapolates."]);
    }
    const runs = [this.run, ...(this.first ? [this.first.run] : [])];
    const past = [...data.quantities, ...data.signals].flatMap((own) => own.runs).map(([times]) => times);
    const times = [...runs.flatMap((run) => [run.start, run.end]), ...past.flatMap((own) => [own[0], own.at(-1)])];
    const span = [Math.min(...times), Math.max(...times)];
    this.drawResponses();
    this.curves.forEach((chart, i) => chart && this.drawCurve(chart, i, span));
    const first = this.isChanged && this.first?.run;
    this.signals.forEach((chart, k) => {
      if (!chart) return;
      const lines = { runs: data.signals[k].runs.map(stairs), curve: [signalLine(this.run, k)] };
      chart.show({ ...lines, first: first ? [signalLine(first, k)] : [] }, span);
    });
    this.events.forEach(
      (chart, k) => chart && chart.show({ curve: stems(this.run, k), first: first ? stems(first, k) : [] }, span),
    );
  }

  drawResponses() {
    const caveat = this.doubts.length ? "extrapolated" : this.data.isTrusted ? "" : "not validated";
    const cards = this.data.responses.map((response) => {
      const found = responseOf(this.forecast, response);
      const [value, lower, upper] = found;
      const [kind, words] = response.sign ? judged(response, found, caveat) : ["", ""];
      const label = response.label.replace("<=", "≤").replace(">=", "≥");
      return element(
        "div",
        { class: `response ${kind}` },
        element("span", {}, response.when === "end" ? `${label} at the end` : label),
        element("b", {}, withUnit(shown(value), this.data.quantities[response.quantity].unit)),
        element(
          "small",
          {},
          lower === undefined || shown(lower) === shown(upper) ? "" : `${shown(lower)} to ${shown(upper)}`,
        ),
        element("strong", {}, words),
      );
    });
    byId("responses").replaceChildren(...cards);
  }

  /** Until its own band is done, the last one stays, faintly. */
  drawCurve(chart, i, span) {
    const { data, forecast, banded, run } = this;
    const line = (source, rows) =>
      lineOf(
        source.time,
        rows.map((row) => row[i]),
      );
    const limits = data.responses.filter((own) => own.sign && own.quantity === i);
    const from = (own) => (own.when === "end" ? run.end - 0.08 * (run.end - run.start) : run.start);
    const outside = [];
    forecast.time.forEach((t, k) => {
      if (forecast.outside[k] && forecast.outside[k - 1]) outside.at(-1)[1] = t;
      else if (forecast.outside[k]) outside.push([forecast.time[k - 1] ?? t, t]);
    });
    const lines = {
      outside,
      runs: data.quantities[i].runs.map((own) => lineOf(...own)),
      band: banded ? [[...line(banded, banded.lower), ...line(banded, banded.upper).reverse()]] : [],
      limit: limits.map((own) => lineOf([from(own), run.end], [own.bound, own.bound])),
      first: this.isChanged && this.first ? [line(this.first, this.first.values)] : [],
      curve: [line(forecast, forecast.values)],
    };
    // What is far below a curve's peak is within the solver's error.
    const peak = lines.curve[0].reduce((most, [, value]) => Math.max(most, Math.abs(value) || 0), 0);
    const [value, lower, upper] = responseOf(forecast, { quantity: i, when: "end" }).map((own) =>
      own === undefined ? own : shown(Math.abs(own) < 1e-8 * peak ? 0 : own),
    );
    chart.show(lines, span, `ends at ${value}${lower === upper ? "" : ` (${lower} to ${upper})`}`);
  }
}

const page = new Page(DATA);
