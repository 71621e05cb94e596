// Small charts in SVG. Text only ever enters the page as text.

function element(name, attributes = {}, ...children) {
  const isDrawn = ["svg", "g", "path", "rect", "circle", "text"].includes(name);
  const made = isDrawn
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
  const short = Number(value.toPrecision(Math.min(Math.max(needed, 3), 12)));
  const size = Math.abs(short);
  return size && (size < 1e-4 || size >= 1e7) ? short.toExponential() : String(short);
}

// An axis, which converts between values and their shares of its length.
function axis(low, high, logged = false) {
  const straight = logged ? (value) => Math.log(Math.max(value, low / 1e3)) : (value) => value;
  const [start, length] = [straight(low), straight(high) - straight(low)];
  return {
    low,
    high,
    share: (value) => (length ? (straight(value) - start) / length : 0.5),
    at: (share) => (logged ? Math.exp(start + share * length) : start + share * length),
  };
}

const WIDTH = 260;
const [LEFT, RIGHT, TOP, BOTTOM] = [54, 8, 8, 18];

class Chart {
  constructor(words, height = 130) {
    this.height = height;
    this.svg = element("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": words });
  }

  // Wipes the chart, and draws these axes. `ends` names those of the horizontal one.
  begin(across, down, ends) {
    const foot = this.height - BOTTOM;
    const inside = (share) => Math.min(Math.max(share || 0, 0), 1);
    this.x = (value) => (LEFT + inside(across.share(value)) * (WIDTH - LEFT - RIGHT)).toFixed(1);
    this.y = (value) => (foot - inside(down.share(value)) * (foot - TOP)).toFixed(1);
    const label = (text, x, y, anchor) => element("text", { x, y, "text-anchor": anchor }, text);
    const isNaught = (own, value) => Math.abs(own.share(value) - own.share(0)) < 1e-3;
    const tick = (own, value) => rounded(isNaught(own, value) ? 0 : value, own.high - own.low);
    const [first, last] = ends ?? [across.low, across.high].map((value) => tick(across, value));
    this.svg.replaceChildren(
      element("path", { class: "frame", d: `M${LEFT},${TOP}V${foot}H${WIDTH - RIGHT}` }),
      label(first, LEFT, this.height - 4, "start"),
      label(last, WIDTH - RIGHT, this.height - 4, "end"),
      ...[0, 0.5, 1].map(down.at).map((at) => label(tick(down, at), LEFT - 4, 3 + +this.y(at), "end")),
    );
  }

  path(kind, xs, ys) {
    const d = xs.map((x, k) => `${k ? "L" : "M"}${this.x(x)},${this.y(ys[k])}`).join("");
    this.svg.append(element("path", { class: kind, d }));
  }

  band(xs, lows, highs) {
    this.path("band", [...xs, ...[...xs].reverse()], [...lows, ...[...highs].reverse()]);
  }

  dot(kind, x, y) {
    const r = kind === "here" ? 4 : 2;
    this.svg.append(element("circle", { class: kind, cx: this.x(x), cy: this.y(y), r }));
  }

  shade(kind, from, to) {
    const [x, height] = [this.x(from), this.height - BOTTOM - TOP];
    this.svg.append(element("rect", { class: kind, x, y: TOP, width: this.x(to) - x, height }));
  }
}
