// Elements and charts. Text enters the page as text nodes and attribute values alone.

const MARGINS = { left: 46, right: 12, top: 8, bottom: 34 };
const LAYERS = ["grid", "outside", "runs", "band", "limit", "first", "curve"];

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const element = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function shown(value, digits = 3) {
  if (!isFinite(value)) return "?";
  const rounded = Number(value.toPrecision(digits));
  return rounded && (Math.abs(rounded) >= 1e6 || Math.abs(rounded) < 1e-4) ? rounded.toExponential() : `${rounded}`;
}

const withUnit = (text, unit) => (unit ? `${text}\u00a0${unit}` : text);

function ticks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = [1, 2, 5, 10].map((own) => own * power).find((own) => (high - low) / own <= 6.5);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step);
}

/** A line is a list of [time, value]. */
const lineOf = (times, values) => times.map((t, k) => [t, values[k]]);

class Chart {
  constructor(parent, { name, unit }, timeUnit) {
    this.title = unit && unit !== "1" ? `${name} (${unit})` : name;
    this.timeLabel = timeUnit ? `time (${timeUnit})` : "time";
    this.paths = LAYERS.map((layer) => shape("path", { class: layer }));
    this.labels = shape("g");
    this.readout = element("span");
    this.svg = shape("svg", { role: "img" }, ...this.paths, this.labels);
    this.figure = element(
      "figure",
      {},
      element("figcaption", {}, element("b", {}, this.title), this.readout),
      this.svg,
    );
    parent.append(this.figure);
    new ResizeObserver(([{ contentRect }]) => {
      this.size = contentRect;
      this.draw();
    }).observe(this.svg);
  }

  /** `lines` has some for each layer. In that of `outside`, only the times count. */
  show(lines, span, readout = "") {
    Object.assign(this, { lines, span });
    this.readout.textContent = readout;
    this.svg.setAttribute("aria-label", `${this.title} against ${this.timeLabel}. ${readout}`);
    this.draw();
  }

  /** A wide band may leave the chart, so that the curves stay legible. */
  range() {
    const extent = (layers) => {
      let [least, most] = [Infinity, -Infinity];
      for (const line of layers.flatMap((layer) => this.lines[layer] ?? [])) {
        for (const [, value] of line)
          if (isFinite(value)) [least, most] = [Math.min(least, value), Math.max(most, value)];
      }
      return [least, most];
    };
    const [least, most] = extent(["runs", "limit", "first", "curve"]);
    if (least > most) return [0, 1];
    const width = most - least > 1e-6 * Math.abs(most) ? most - least : Math.abs(most) || 1;
    const [lower, upper] = extent(["band"]);
    const low = Math.min(least, Math.max(lower, least - width / 2));
    const high = Math.max(most, Math.min(upper, most + width / 2));
    return [low - 0.04 * width, high + 0.06 * width];
  }

  draw() {
    if (!this.size?.width || !this.lines) return;
    const [right, bottom] = [this.size.width - MARGINS.right, this.size.height - MARGINS.bottom];
    const [[start, end], [low, high]] = [this.span, this.range()];
    const x = (t) => MARGINS.left + ((right - MARGINS.left) * (t - start)) / (end - start);
    const y = (value) => bottom - (bottom - MARGINS.top) * Math.min(Math.max((value - low) / (high - low), 0), 1);
    const [times, levels] = [ticks(start, end), ticks(low, high)];
    const lines = {
      ...this.lines,
      grid: [
        ...times.map((t) => lineOf([t, t], [low, high])),
        ...levels.map((own) => lineOf([start, end], [own, own])),
      ],
      outside: (this.lines.outside ?? []).map(([a, b]) => lineOf([a, b, b, a], [low, low, high, high])),
    };
    LAYERS.forEach((layer, k) => {
      const texts = (lines[layer] ?? []).map((line) =>
        line
          .filter(([, value]) => !isNaN(value))
          .map(([t, value], n) => `${n ? "L" : "M"}${Math.round(10 * x(t)) / 10} ${Math.round(10 * y(value)) / 10}`)
          .join(""),
      );
      this.paths[k].setAttribute("d", texts.join(""));
    });
    const label = (left, top, anchor, text) => shape("text", { x: left, y: top, "text-anchor": anchor }, text);
    this.labels.replaceChildren(
      ...times.map((t) => label(x(t), bottom + 14, "middle", shown(t, 6))),
      ...levels.map((own) => label(MARGINS.left - 6, y(own) + 4, "end", shown(own, 6))),
      label((MARGINS.left + right) / 2, bottom + 29, "middle", this.timeLabel),
    );
  }
}
