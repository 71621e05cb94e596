// The explorer. Its numbers follow a slider at once, and its slices in the moments after.

const { inputs, outputs, curves, heldOut, constants } = JSON.parse(
  document.getElementById("explorer-data").textContent,
);
const NOTCHES = 200; // of a slider
const SLICE = 17; // points, of which every fourth is computed first
const TURN = 12; // milliseconds of work, after which the page may answer the reader again
const RISK = 0.3; // From this chance on, runs are said to fail.

const point = inputs.map((input) => input.start);
const byId = (name) => document.getElementById(name);
let predict;
let here;
let picked = 0;
let timer;

// What the program's results say of output k.
function reading(results, k) {
  const [mean, std, low, high] = [0, 1, 2, 3].map((part) => results[part * outputs.length + k]);
  const [outside, failure, ...applies] = results.slice(4 * outputs.length);
  const guess = outside || std > outputs[k].guess;
  return { mean, std, low, high, outside, failure, applies, guess };
}

// The height at `at` of the broken line through these points, which is flat beyond its ends.
function along(at, across, heights) {
  const k = across.findIndex((each) => each >= at);
  if (k <= 0) return heights.at(k);
  const share = (at - across[k - 1]) / (across[k] - across[k - 1]);
  return heights[k - 1] + share * (heights[k] - heights[k - 1]);
}

// An input's controls and its slice. A category's axis counts its levels.
class Card {
  constructor(input, j) {
    Object.assign(this, { input, j, isChoice: input.levels.length > 0, results: [] });
    this.axis = this.isChoice
      ? axis(-0.5, input.levels.length - 0.5)
      : axis(input.low, input.high, input.logged);
    const even = Array.from({ length: SLICE }, (_, k) => this.tidy(this.axis.at(k / (SLICE - 1))));
    this.values = this.isChoice ? input.codes : [...new Set(even)];
    this.places = this.isChoice ? [...input.codes.keys()] : this.values;
    this.chart = new Chart(`The prediction as ${input.label} changes`);
    const id = `input-${j}`;
    const [field, ...slider] = this.isChoice ? this.menu(id) : this.boxAndSlider(id);
    const head = element("div", { class: "head" }, element("label", { for: id }, input.label), field);
    this.controls = [field, ...slider];
    this.remark = element("p", { class: "note" }, `It applies only if ${input.condition}.`);
    this.element = element("div", { class: "card" }, head, this.chart.svg, ...slider, this.remark);
  }

  // Of an input that comes in sizes: the place of the one nearest to a value, and the size there.
  place(value) {
    const [places, sizes] = this.input.ladder;
    return Math.round(along(value, sizes, places));
  }

  size(place) {
    return Number(along(place, ...this.input.ladder).toPrecision(14));
  }

  // A value with few digits, so that the box shows exactly what is used. It stays in the range.
  tidy(value) {
    const { low, high, ladder, logged } = this.input;
    if (ladder) return this.size(this.place(value));
    const step = (logged ? value * Math.log(high / low) : high - low) / NOTCHES;
    return Math.min(Math.max(Number(rounded(value, step)), low), high);
  }

  enable(applies) {
    const [field, slider] = this.controls;
    field.disabled = !applies;
    if (slider) slider.disabled = !applies || this.input.low === this.input.high;
    this.remark.hidden = Boolean(applies);
  }

  menu(id) {
    const { levels, codes, start } = this.input;
    const menu = element("select", { id }, ...levels.map((level) => element("option", {}, level)));
    menu.selectedIndex = codes.indexOf(start);
    menu.addEventListener("input", () => move(this.j, codes[menu.selectedIndex]));
    return [menu];
  }

  boxAndSlider(id) {
    const { low, high, ladder, logged, label, start } = this.input;
    const byPlace = ladder && ladder[0].at(-1) <= NOTCHES;
    const max = byPlace ? ladder[0].at(-1) : NOTCHES;
    const box = element("input", { id, type: "text", inputmode: "decimal" });
    const slider = element("input", { type: "range", min: 0, max, "aria-label": label });
    const take = (value, source) => {
      if (source !== box) box.value = value;
      if (source !== slider) slider.value = byPlace ? this.place(value) : this.axis.share(value) * max;
      slider.setAttribute("aria-valuetext", value);
      point[this.j] = value;
      if (source) move(this.j, value);
    };
    const atNotch = (notch) => (byPlace ? this.size(notch) : this.tidy(this.axis.at(notch / max)));
    take(this.tidy(start));
    slider.addEventListener("input", () => take(atNotch(slider.valueAsNumber), slider));
    box.addEventListener("input", () => {
      const typed = box.value.trim() ? Number(box.value) : NaN;
      if (Number.isFinite(typed) && !(logged && typed <= 0)) take(ladder ? this.tidy(typed) : typed, box);
    });
    box.addEventListener("change", () => (box.value = point[this.j]));
    box.addEventListener("keydown", (event) => {
      const way = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (!way || low === high) return;
      event.preventDefault();
      const place = ladder ? this.place(point[this.j]) + way : slider.valueAsNumber + 2 * way;
      take(ladder ? this.size(place) : atNotch(place), event);
    });
    return [box, slider];
  }

  draw(down) {
    const { chart, input } = this;
    const known = this.places.flatMap((at, k) =>
      this.results[k] ? [{ at, ...reading(this.results[k], picked) }] : [],
    );
    // Until enough of a new slice is known, the old one stays, and is dimmed.
    const isReady = known.length >= Math.min(Math.ceil(SLICE / 4), this.places.length);
    chart.svg.classList.toggle("stale", !isReady);
    if (!isReady) return;
    const ends = [input.levels[0], input.levels.at(-1)].map((level) => level?.slice(0, 14));
    chart.begin(this.axis, down, this.isChoice ? ends : undefined);
    known.forEach((each, k) => {
      const edge = (other) => (other ? (each.at + other.at) / 2 : each.at);
      const span = this.isChoice ? [each.at - 0.5, each.at + 0.5] : [known[k - 1], known[k + 1]].map(edge);
      if (each.failure > RISK) chart.shade("fails", ...span);
      else if (each.guess) chart.shade("guess", ...span);
    });
    const column = (name) => known.map((each) => each[name]);
    if (this.isChoice) {
      for (const { at, mean, low, high } of known) {
        chart.path("bar", [at, at], [low, high]);
        chart.dot("run", at, mean);
      }
    } else {
      chart.band(column("at"), column("low"), column("high"));
      chart.path("line", column("at"), column("mean"));
    }
    const at = this.isChoice ? input.codes.indexOf(point[this.j]) : point[this.j];
    chart.dot("here", at, reading(here, picked).mean);
  }
}

const cards = inputs.map((input, j) => new Card(input, j));
const curveCharts = curves.map((curve) => new Chart(`The prediction of ${curve.name}`));
const menu = element("select", { id: "picked", "aria-label": "The output that is shown" });
const value = element("output", { id: "value" });
const remarks = element("p", { id: "remarks", role: "status" });
const rows = [...byId("numbers").querySelectorAll("tr")].slice(1);

function interval({ std, low, high }) {
  return `${rounded(low, std)} to ${rounded(high, std)}`;
}

function showNumbers() {
  const own = reading(here, picked);
  value.replaceChildren(
    element("strong", {}, rounded(own.mean, own.std)),
    ` (95%: ${interval(own)})`,
  );
  const said = [];
  if (own.outside) said.push("This is outside the runs, so the fit only guesses.");
  else if (own.guess) said.push("The fit only guesses here.");
  if (own.failure >= 0.01) said.push(`The chance that a run fails here is ${Math.round(100 * own.failure)}%.`);
  remarks.textContent = said.join(" ");
  for (const card of cards) card.enable(own.applies[card.j]);
  rows.forEach((row, k) => {
    const each = reading(here, k);
    const texts = [rounded(each.mean, each.std), rounded(each.std), interval(each)];
    texts.forEach((text, place) => (row.cells[place + 1].textContent = text));
  });
  curves.forEach((curve, c) => {
    const column = (name) => curve.outputs.map((k) => reading(here, k)[name]);
    const down = spanning(curve.outputs, [...column("low"), ...column("high")]);
    curveCharts[c].begin(axis(curve.at[0], curve.at.at(-1)), down);
    curveCharts[c].band(curve.at, column("low"), column("high"));
    curveCharts[c].path("line", curve.at, column("mean"));
  });
}

// An axis that holds these outputs' runs, and these values as far as that leaves the runs visible.
function spanning(numbers, values) {
  const logged = numbers.every((k) => outputs[k].logged);
  const least = (list) => list.reduce((a, b) => (b < a ? b : a), Infinity);
  const most = (list) => -least(list.map((each) => -each));
  const runs = numbers.flatMap((k) => [outputs[k].low, outputs[k].high]);
  const usual = axis(least(runs), most(runs), logged);
  const all = [...runs, ...values];
  return axis(Math.max(least(all), usual.at(-0.5)), Math.min(most(all), usual.at(1.5)), logged);
}

function showSlices() {
  const known = [here, ...cards.flatMap((card) => card.results.filter(Boolean))];
  const ends = known.map((results) => reading(results, picked)).flatMap((own) => [own.low, own.high]);
  const down = spanning([picked], ends);
  for (const card of cards) card.draw(down);
}

function fillSlices() {
  const due = cards.flatMap((card) =>
    card.values.flatMap((at, k) => (card.results[k] ? [] : [{ card, at, k }])),
  );
  due.sort((a, b) => (a.k % 4 > 0) - (b.k % 4 > 0));
  const began = performance.now();
  while (due.length && performance.now() - began < TURN) {
    const { card, at, k } = due.shift();
    card.results[k] = predict(point.map((own, j) => (j === card.j ? at : own)));
  }
  showSlices();
  byId("explorer").setAttribute("aria-busy", due.length > 0);
  if (due.length) timer = setTimeout(fillSlices);
}

// The moved input's own slice stays as it is.
function move(j, to) {
  point[j] = to;
  here = predict(point);
  for (const card of cards) if (card.j !== j) card.results = [];
  showNumbers();
  byId("explorer").setAttribute("aria-busy", true);
  clearTimeout(timer);
  timer = setTimeout(fillSlices);
}

function pick(k) {
  picked = menu.selectedIndex = k;
  showNumbers();
  showSlices();
}

function drawHeldOut(block, k) {
  const [runs, chart] = [heldOut[k], new Chart("Predicted against observed values", 200)];
  const both = spanning([k], runs.flat());
  chart.begin(both, both);
  chart.path("frame", [both.low, both.high], [both.low, both.high]);
  for (const [observed, mean, low, high] of runs) {
    chart.path("bar thin", [observed, observed], [low, high]);
    chart.dot("run", observed, mean);
  }
  const words = "Runs that the fit had not seen: observed across, and predicted upward.";
  block.querySelector(".held-out").replaceChildren(element("p", {}, words), chart.svg);
}

async function start() {
  const bytes = Uint8Array.from(atob(constants), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  predict = surrogate(new Float64Array(await new Response(stream).arrayBuffer()));

  menu.append(...outputs.map((output) => element("option", {}, output.label)));
  menu.addEventListener("input", () => pick(menu.selectedIndex));
  const name = outputs.length > 1 ? menu : element("span", {}, outputs[0].label);
  byId("readout").append(name, value, remarks);
  byId("controls").append(...cards.map((card) => card.element));
  curves.forEach((curve, c) => {
    const title = element("div", { class: "head" }, curve.name);
    byId("curves").append(element("div", { class: "card" }, title, curveCharts[c].svg));
  });
  for (const k of Object.keys(heldOut).map(Number)) {
    const block = byId(`output-${k}`);
    block.addEventListener("toggle", () => block.open && (drawHeldOut(block, k), pick(k)));
    document.querySelector(`a[href="#output-${k}"]`).addEventListener("click", () => (block.open = true));
  }
  document.body.classList.add("scripted");
  move(0, point[0]);
}

start();
