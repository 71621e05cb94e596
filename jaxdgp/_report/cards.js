// An input's card: its controls, and its slice of the prediction.

const NOTCHES = 200; // of a slider
const SLICE = 17; // points, of which every fourth is computed first

// The height at `at` of the broken line through these points, which is flat beyond its ends.
function along(at, across, heights) {
  const k = across.findIndex((each) => each >= at);
  if (k <= 0) return heights.at(k);
  const share = (at - across[k - 1]) / (across[k] - across[k - 1]);
  return heights[k - 1] + share * (heights[k] - heights[k - 1]);
}

// The slice is at `values`, and `results` has what is known of it. Each change calls `moved`.
class Card {
  constructor(input, moved, field, ...more) {
    Object.assign(this, { input, moved, field, results: [] });
    this.chart = new Chart(`The prediction as ${input.label} changes`, 130, input.levels);
    this.remark = element("p", { class: "note" }, `It applies only if ${input.condition}.`);
    const head = element("label", { class: "head" }, element("span", {}, input.label), field);
    this.element = element("div", { class: "card" }, head, this.chart.svg, ...more, this.remark);
  }

  enable(applies) {
    for (const own of this.element.querySelectorAll("input, select")) own.disabled = !applies;
    this.element.classList.toggle("idle", !applies);
  }

  // `read` makes a reading of results, and `here` is that of the present design.
  draw(down, limits, read, here) {
    const { chart, values } = this;
    const known = values.flatMap((own, k) =>
      this.results[k] ? [{ at: this.placeOf(own), ...read(this.results[k]) }] : [],
    );
    // Until enough of a new slice is known, the old one stays, and is dimmed.
    const isReady = known.length >= Math.min(Math.ceil(SLICE / 4), values.length);
    chart.svg.classList.toggle("stale", !isReady);
    if (!isReady) return;
    const at = this.placeOf(this.value);
    const all = [...known.filter((own) => own.at !== at), { at, ...here }];
    all.sort((a, b) => a.at - b.at);
    const edge = (k, way) => (all[k + way] ? (all[k].at + all[k + way].at) / 2 : way * Infinity);
    chart.begin(this.axis, down);
    for (const kind of ["guess", "misses", "fails"]) {
      const spans = all.flatMap((own, k) => (own[kind] ? [[edge(k, -1), edge(k, 1)]] : []));
      chart.shade(kind, spans);
    }
    this.trace(all);
    chart.name();
    for (const limit of limits) chart.limit(limit);
    chart.draw("here", [[[at, here.mean]]]);
  }
}

class ChoiceCard extends Card {
  constructor(input, moved) {
    const options = input.levels.map((own) => element("option", {}, own));
    super(input, moved, element("select", {}, ...options));
    this.values = input.codes;
    this.axis = axis(input.levels.length - 0.5, -0.5);
    this.field.addEventListener("input", () => {
      this.value = this.values[this.field.selectedIndex];
      moved(this);
    });
  }

  accepts = (value) => this.values.includes(value);
  placeOf = (value) => this.values.indexOf(value);
  trace = (readings) => this.chart.bars(readings);

  set(value) {
    this.value = value;
    this.field.selectedIndex = this.placeOf(value);
  }
}

class NumberCard extends Card {
  constructor(input, moved) {
    const box = element("input", { inputmode: input.low < 0 ? "text" : "decimal" });
    const slider = element("input", { type: "range", max: NOTCHES, step: "any" });
    slider.setAttribute("aria-label", input.label);
    super(input, moved, box, slider);
    this.slider = slider;
    slider.addEventListener("input", () => this.take(this.axis.at(slider.value / NOTCHES)));
    box.addEventListener("input", () => this.typed(false));
    box.addEventListener("change", () => this.typed(true));
    this.element.addEventListener("keydown", (event) => {
      const sideways = event.target === slider ? { ArrowRight: 1, ArrowLeft: -1 } : {};
      const way = { ArrowUp: 1, ArrowDown: -1, ...sideways }[event.key];
      if (!way) return;
      event.preventDefault();
      const next = this.axis.at(this.axis.share(this.value) + (2 * way) / NOTCHES);
      this.take(input.ladder ? this.size(this.rung(this.value) + way) : next);
    });
  }

  accepts = (value) => Number.isFinite(value) && !(this.input.logged && value <= 0);
  placeOf = (value) => value;
  trace = (readings) => this.chart.curve(readings);

  // Of an input that comes in sizes: the rung nearest to a value, and the size on a rung.
  rung = (value) => Math.round(along(value, this.input.ladder[1], this.input.ladder[0]));
  size = (rung) => Number(along(rung, ...this.input.ladder).toPrecision(14));

  // A size, or a value on the axis with so few digits that the box shows exactly what is used.
  tidy(value) {
    if (this.input.ladder) return this.size(this.rung(value));
    const { low, high } = this.axis;
    const step = (this.input.logged ? value * Math.log(high / low) : high - low) / NOTCHES;
    return clamped(Number(rounded(value, step)), low, high);
  }

  // The axis is the input's range, and grows to hold a value outside it.
  set(value, isFinal = true) {
    const { low, high, logged } = this.input;
    this.axis = axis(Math.min(low, value), Math.max(high, value), logged);
    this.slider.hidden = low === high && value === low;
    const even = Array.from({ length: SLICE }, (_, k) => this.tidy(this.axis.at(k / (SLICE - 1))));
    [this.values, this.results] = [[...new Set(even)], []];
    this.show(value, isFinal);
  }

  show(value, isFinal = true) {
    this.value = value;
    this.slider.value = this.axis.share(value) * NOTCHES;
    this.slider.setAttribute("aria-valuetext", value);
    if (!isFinal) return;
    this.settled = value;
    this.field.value =
      Number(value.toPrecision(12)) === value ? value : rounded(value, Math.abs(value) / 1e5);
    this.field.removeAttribute("aria-invalid");
  }

  take(value) {
    this.show(this.tidy(value));
    this.moved(this);
  }

  // While the box holds no number that will do, the value is the one from before the typing.
  typed(isFinal) {
    const given = Number(this.field.value.replace("−", "-").trim() || NaN);
    const sized = this.input.ladder ? this.tidy(given) : given;
    const value = this.accepts(given) ? sized : this.settled;
    this.field.setAttribute("aria-invalid", value !== given);
    this.set(value, isFinal);
    this.moved(this);
  }
}
