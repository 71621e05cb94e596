// The explorer. Its numbers follow a slider at once, and its slices in the moments after.

const byId = (name) => document.getElementById(name);
const { inputs, outputs, constraints, start, curves, heldOut, constants } = JSON.parse(
  byId("explorer-data").textContent,
);
const RISK = 0.3; // From this chance on, runs are said to fail.
const ROUNDING = 1e-12; // of a mean. A smaller standard deviation is none.
const TURN = 12; // milliseconds of work, after which the page may answer the reader again
const REST = 150; // milliseconds without a change, after which the address takes the design

const cards = inputs.map((own) => new (own.levels.length ? ChoiceCard : NumberCard)(own, move));
const charts = curves.map((curve) => new Chart(`The prediction of ${curve.name}`, 100));
const menu = element("select", { id: "picked", "aria-label": "The output that is shown" });
const value = element("output", { id: "value" });
const remarks = element("p", { id: "remarks", role: "status" });
const rows = byId("numbers").querySelectorAll("tbody tr");
const design = () => ({
  x: cards.map((card) => card.value),
  output: outputs[menu.selectedIndex].name,
  noisy: byId("noisy").checked,
});
let predict, here, filling, resting;

// What the program's results say of output k.
function reading(results, k) {
  const first = 2 + inputs.length + constraints.length;
  const part = (number, output) => results[first + number * outputs.length + output];
  const [mean, std, low, high] = [0, 1, 2, 3].map((number) => part(number, k));
  const [outside, failure] = results;
  const misses = constraints.filter((_, c) => !results[2 + inputs.length + c]).join(", and ");
  const guess = outside || outputs[k].needs.some((own) => part(1, own) > outputs[own].guess);
  const ends = outputs[k].isChance ? { low: mean, high: mean } : { low, high };
  return { mean, std, ...ends, outside, failure, misses, guess, fails: failure > RISK };
}

// The prediction, its interval and its standard deviation.
function inWords(k) {
  const { mean, std, low, high } = reading(here, k);
  if (outputs[k].isChance) return [`${(100 * mean).toFixed(1)}% chance`, "", ""];
  if (std <= ROUNDING * Math.abs(mean)) return [String(+mean.toPrecision(7)), "exact", ""];
  return [rounded(mean, std), `${rounded(low, std)} to ${rounded(high, std)}`, rounded(std)];
}

// An axis that holds these outputs' usual values, the `fixed` ones and every mean. Intervals may
// double its length. Its ends are round, so that it seldom changes while a slider moves.
function spanning(numbers, readings, fixed) {
  const ends = (list) => {
    const sorted = Float64Array.from(list.filter(Number.isFinite)).sort();
    return [sorted[0], sorted.at(-1)];
  };
  const usual = numbers.flatMap((k) => outputs[k].usual);
  const held = ends([...usual, ...fixed, ...readings.map((own) => own.mean)]);
  const logged = held[0] > 0 && numbers.every((k) => outputs[k].logged);
  const { at } = axis(...held, logged);
  const widest = ends([...held, ...readings.flatMap((own) => [own.low, own.high])]);
  const [low, high] = widest.map((end) => clamped(end, at(-0.5), at(1.5)));
  const round = (end, way) => {
    const size = Math.min(high - low, logged ? end : Infinity) / 1.5 || 1;
    const step = 10 ** Math.floor(Math.log10(size));
    return way(end / step) * step;
  };
  return axis(round(low, Math.floor), round(high, Math.ceil), logged);
}

function showNumbers() {
  const own = reading(here, menu.selectedIndex);
  const [mean, interval] = inWords(menu.selectedIndex);
  value.replaceChildren(element("strong", {}, mean), interval && ` (95%: ${interval})`);
  const said = [
    own.guess && (own.outside ? "This is outside the runs. " : "") + "The fit only guesses here.",
    own.failure >= 0.01 && `The chance that a run fails here is ${Math.round(100 * own.failure)}%.`,
    own.misses && `It misses ${own.misses}.`,
  ];
  remarks.textContent = said.filter(Boolean).join(" ");
  cards.forEach((card, j) => card.enable(here[2 + j]));
  rows.forEach((row, k) => inWords(k).forEach((text, c) => (row.cells[c + 1].textContent = text)));
  curves.forEach(({ at, logged, limits, outputs: numbers }, c) => {
    const readings = numbers.map((k, place) => ({ at: at[place], ...reading(here, k) }));
    charts[c].begin(axis(at[0], at.at(-1), logged), spanning(numbers, readings, limits));
    charts[c].curve(readings);
    for (const limit of limits) charts[c].limit(limit);
  });
}

function fillSlices() {
  const due = cards.flatMap((card) =>
    card.values.flatMap((at, k) => (card.results[k] ? [] : [{ card, at, k }])),
  );
  due.sort((a, b) => (a.k % 4 > 0) - (b.k % 4 > 0));
  const began = performance.now();
  while (due.length && performance.now() - began < TURN) {
    const { card, at, k } = due.shift();
    card.results[k] = predict(cards.map((own) => (own === card ? at : own.value)));
  }
  const { limits } = outputs[menu.selectedIndex];
  const read = (results) => reading(results, menu.selectedIndex);
  const known = [here, ...cards.flatMap((card) => card.results.filter(Boolean))];
  const down = spanning([menu.selectedIndex], known.map(read), limits);
  for (const card of cards) card.draw(down, limits, read, read(here));
  byId("explorer").setAttribute("aria-busy", due.length > 0);
  if (due.length) filling = setTimeout(fillSlices);
}

function refresh() {
  here = predict(design().x);
  showNumbers();
  byId("explorer").setAttribute("aria-busy", true);
  clearTimeout(filling);
  filling = setTimeout(fillSlices);
}

// After the reader's change. The moved card's own slice stays as it is.
function move(moved) {
  for (const card of cards) if (card !== moved) card.results = [];
  refresh();
  clearTimeout(resting);
  resting = setTimeout(() => {
    const address = new URL(location);
    address.searchParams.set("design", JSON.stringify(design()));
    history.replaceState(null, "", address);
  }, REST);
}

function fits(wanted) {
  return wanted?.x?.length === cards.length && cards.every((card, j) => card.accepts(wanted.x[j]));
}

function adopt({ x, output, noisy }) {
  cards.forEach((card, j) => card.set(x[j]));
  const k = outputs.findIndex((own) => own.name === output);
  if (k >= 0) menu.selectedIndex = k;
  byId("noisy").checked = Boolean(noisy);
}

function fromTheAddress() {
  try {
    return JSON.parse(new URL(location).searchParams.get("design"));
  } catch {
    return null;
  }
}

function drawHeldOut(k) {
  const runs = heldOut[k].map(([at, mean, low, high]) => ({ at, mean, low, high }));
  const observed = runs.map((own) => own.at);
  const both = spanning([k], runs, observed);
  const diagonal = [both.low, both.high].map((end) => [end, end]);
  const chart = new Chart("Predicted against observed values", 200);
  chart.begin(both, both);
  chart.draw("frame", [diagonal]);
  chart.bars(runs, "thin");
  const words = "Runs that the fit had not seen: observed across, and predicted upward.";
  const block = byId(`output-${k}`);
  block.querySelector(".held-out").append(element("p", {}, words), chart.svg);
  const link = document.querySelector(`a[href="#output-${k}"]`);
  link.addEventListener("click", () => (block.open = true));
}

// The program's row has the inputs, whether there is noise, a one, and the factors.
async function predictor() {
  const bytes = Uint8Array.from(atob(constants), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const numbers = new Float64Array(await new Response(stream).arrayBuffer());
  const head = new Float64Array(inputs.length + 2).fill(1);
  const made = surrogate(numbers).factors(head); // Its large workspace is then let go.
  const routine = surrogate(numbers).predict;
  const row = new Float64Array(head.length + made.length);
  row.set(made, head.length);
  return (x) => {
    row.set([...x, byId("noisy").checked, 1]);
    return routine(row);
  };
}

async function begin() {
  for (const k of Object.keys(heldOut)) drawHeldOut(Number(k));
  predict = await predictor();
  menu.append(...outputs.map((output) => element("option", {}, output.label)));
  for (const own of [menu, byId("noisy")]) own.addEventListener("input", () => move());
  byId("readout").append(outputs.length > 1 ? menu : outputs[0].label, " ", value, remarks);
  byId("controls").append(...cards.map((card) => card.element));
  cards.forEach((card, j) => (card.field.id = `input-${j}`));
  curves.forEach(({ name }, c) => byId("curves").append(element("div", {}, name, charts[c].svg)));
  for (const button of document.querySelectorAll("[data-design]")) {
    const wanted = JSON.parse(button.dataset.design);
    button.disabled = !fits(wanted);
    button.addEventListener("click", () => {
      adopt(wanted);
      move();
      byId("explorer").scrollIntoView();
    });
  }
  adopt([fromTheAddress(), start].find(fits));
  document.body.classList.add("scripted");
  refresh();
}

begin();
