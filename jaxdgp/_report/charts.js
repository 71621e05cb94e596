// Small charts in SVG. Text only ever enters the page as text.

function element(name, attributes = {}, ...children) {
  const made = ["svg", "path", "text"].includes(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

// Three digits, or as many as show a difference of the size `beside`.
function rounded(value, beside = 0) {
  if (!Number.isFinite(value)) return "unknown";
  const needed = beside > 0 && value ? 2 + Math.ceil(Math.log10(Math.abs(value) / beside)) : 3;
  const short = Number(value.toPrecision(clamped(needed, 3, 12)));
  const size = Math.abs(short);
  return size && (size < 1e-4 || size >= 1e7) ? short.toExponential() : String(short);
}

function clamped(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// An axis, which converts between values and their shares of its length.
function axis(low, high, logged = false) {
  const straight = logged ? (value) => Math.log(Math.max(value, low / 1e3)) : (value) => value;
  const [start, length] = [straight(low), straight(high) - straight(low)];
  const share = (value) => (length ? (straight(value) - start) / length : 0.5);
  const at = (part) => (logged ? Math.exp(start + part * length) : start + part * length);
  const isNaught = (value) => !logged && length && Math.abs(share(value) - share(0)) < 1e-3;
  return {
    low,
    high,
    share,
    at,
    text: (value) => rounded(isNaught(value) ? 0 : value, high - low),
  };
}

const WIDTH = 260;
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 8, 8, 18];
const [ROW, LETTER, MOST_BESIDE] = [13, 6.4, 12]; // A longer name of a level stands above its bar.

// Points are pairs of a place and a value. With `levels`, their places run down the side.
class Chart {
  constructor(words, height = 130, levels = []) {
    const letters = Math.max(0, ...levels.map((name) => name.length));
    Object.assign(this, { levels, isAbove: letters > MOST_BESIDE });
    this.left = this.isAbove ? RIGHT : Math.max(LEFT, 8 + LETTER * letters);
    this.foot = Math.max(height - BOTTOM, TOP + ROW * (1 + this.isAbove) * levels.length);
    const viewBox = `0 0 ${WIDTH} ${this.foot + BOTTOM}`;
    this.svg = element("svg", { viewBox, role: "img", "aria-label": words });
  }

  // Wipes the chart, and draws these axes.
  begin(places, values) {
    const { left, foot, levels } = this;
    const [across, up] = levels.length ? [values, places] : [places, values];
    const inside = (own, value) => clamped(own.share(value) || 0, 0, 1);
    const x = (value) => left + inside(across, value) * (WIDTH - left - RIGHT);
    const y = (value) => foot - inside(up, value) * (foot - TOP);
    this.pixels = ([place, value]) => (levels.length ? [x(value), y(place)] : [x(place), y(value)]);
    Object.assign(this, { places, values });
    this.svg.replaceChildren(
      element("path", { class: "frame", d: `M${left},${TOP}V${foot}H${WIDTH - RIGHT}` }),
    );
    this.write(across.text(across.low), left, foot + 14, "start");
    this.write(across.text(across.high), WIDTH - RIGHT, foot + 14, "end");
    for (const at of levels.length ? [] : [0, 0.5, 1].map(up.at)) {
      this.write(up.text(at), left - 4, y(at) + 3, "end");
    }
  }

  // The levels' names come last, so that no shade hides them.
  name() {
    this.levels.forEach((name, k) => {
      const y = this.pixels([k, 0])[1];
      if (!this.isAbove) return this.write(name, this.left - 4, y + 3, "end");
      const size = Math.min(1, (WIDTH - 3 * RIGHT) / LETTER / name.length);
      this.write(name, this.left + 4, y - 6, "start", { style: `font-size: ${10 * size}px` });
    });
  }

  write(text, x, y, anchor, more = {}) {
    this.svg.append(element("text", { x, y, "text-anchor": anchor, ...more }, text));
  }

  // Broken lines, each a list of points. A line of one point is a dot.
  draw(kind, lines) {
    const spelled = (point) => this.pixels(point).map((own) => own.toFixed(1));
    const d = lines.map((points) => `M${points.map(spelled).join("L")}h0`).join("");
    if (d) this.svg.append(element("path", { class: kind, d }));
  }

  // Each of these has a place `at`, and a `mean` between `low` and `high`.
  curve(readings) {
    const side = (name) => readings.map((own) => [own.at, own[name]]);
    this.draw("band", [[...side("low"), ...side("high").reverse()]]);
    this.draw("line", [side("mean")]);
  }

  bars(readings, kind = "") {
    const points = (names) => readings.map((own) => names.map((name) => [own.at, own[name]]));
    this.draw(`bar ${kind}`, points(["low", "high"]));
    this.draw("run", points(["mean"]));
  }

  // Each span is a pair of places.
  shade(kind, spans) {
    const side = (span, value) => span.map((place) => [place, value]);
    const box = (span) => [
      ...side(span, this.values.low),
      ...side(span, this.values.high).reverse(),
    ];
    this.draw(kind, spans.map(box));
  }

  limit(value) {
    const ends = [this.places.low, this.places.high].map((place) => [place, value]);
    const [x, y] = this.pixels(ends[1]);
    const words = `limit ${rounded(value, Math.abs(value) / 1e4)}`;
    this.draw("limit", [ends]);
    this.write(words, x, Math.max(y - 3, TOP), "end", { class: "limit" });
  }
}
