// Below the graph: the plots, the sliders, a live source's counters, and the controls of a capture.

import { alternatives } from "./inspector.js";
import { drawPanel } from "./plot.js";
import { $, announce, ask, html, menu, state } from "./shared.js";

const cards = new Map();

function paint(card) {
  if (card.waiting) return;
  card.waiting = true;
  requestAnimationFrame(() => {
    card.waiting = false;
    card.shown?.panels.forEach((panel, n) => drawPanel(card.panels.children[n], panel));
    announce("painted", { port: card.port, at: card.shown?.at });
  });
}

function newCard(port) {
  const [head, panels] = [html("div"), html("div", { class: "panels" })];
  const card = { port, head, panels, node: html("div", { class: "plot", "data-plot": port }, head, panels) };
  new ResizeObserver(() => paint(card)).observe(panels);
  $("plots").append(card.node);
  return card;
}

export function drawPlots(plots = {}) {
  for (const [port, card] of cards) {
    if (state.run.watched.includes(port)) continue;
    card.node.remove();
    cards.delete(port);
  }
  for (const [port, plot] of Object.entries(plots)) {
    if (!cards.has(port)) cards.set(port, newCard(port));
    const card = cards.get(port);
    if (`${card.shown?.view} ${card.shown?.views}` !== `${plot.view} ${plot.views}`) {
      const onchange = ({ target }) => ask("watch", { port, view: target.value });
      card.head.replaceChildren(
        html("b", {}, port),
        plot.views.length > 1 ? menu(plot.views, plot.view, { onchange, "aria-label": "View" }) : "",
        html("button", { title: "Close this plot", onclick: () => ask("unwatch", { port }) }, "×"));
    }
    if (card.panels.children.length !== plot.panels.length) {
      card.panels.replaceChildren(...plot.panels.map(() => html("canvas", { role: "img" })));
      card.node.style.setProperty("--panels", plot.panels.length);
    }
    card.shown = plot;
    paint(card);
  }
}

let shownCounters = "{}";
export function drawCounters() {
  const { counters = {} } = state.run;
  if (JSON.stringify(counters) === shownCounters) return;
  shownCounters = JSON.stringify(counters);
  const row = ([name, value]) => html("div", {}, name, html("b", {}, value));
  $("counters").replaceChildren(...Object.entries(counters).flatMap(([block, table]) =>
    [html("h3", {}, block), ...Object.entries(table).map(row)]));
}

// While a slider moves, only its latest value is sent, and no more often than this.
const SLIDER_MS = 120;
function throttled(send) {
  let [latest, timer] = [null, null];
  return (value) => {
    latest = value;
    timer ??= setTimeout(() => {
      timer = null;
      send(latest);
    }, SLIDER_MS);
  };
}

function slider(label, unit, attributes, moved, released) {
  const output = html("b");
  const input = html("input", { type: "range", "aria-label": label, ...attributes });
  const show = (value) => (output.textContent = `${value} ${unit}`);
  const send = throttled(moved);
  input.addEventListener("input", () => {
    show(input.value);
    send(+input.value);
  });
  input.addEventListener("change", () => released?.(input.value));
  const node = html("label", {}, label, output, input);
  // The slider in the user's hand is ahead of any news about it.
  node.follow = (value, limits = {}) => {
    if (input.matches(":active")) return;
    Object.assign(input, limits, { value });
    show(value);
  };
  return node;
}

let sliders = new Map();
export function drawSliders() {
  const wanted = state.document.sliders;
  if (`${Object.keys(wanted)}` !== `${[...sliders.keys()]}`) {
    sliders = new Map(Object.entries(wanted).map(([name, { unit }]) => [name, slider(
      name, unit, {}, (value) => ask("tune", { name, value }), (text) => ask("set", { name, text }))]));
    $("sliders").replaceChildren(...(sliders.size ? [html("h3", {}, "Tune")] : []), ...sliders.values());
  }
  for (const [name, { value, low, high, step }] of Object.entries(wanted)) {
    sliders.get(name).follow(value, { min: low, max: high, step });
  }
}

let [shownCapture, stepper] = ["", null];
export function drawCapture() {
  const { captures, estimators, frame, frames } = state.run;
  if (JSON.stringify([captures, frames]) === shownCapture) return;
  shownCapture = JSON.stringify([captures, frames]);
  stepper = frames ? slider("frame", `of ${frames}`, { min: 1, max: frames }, (to) => ask("seek", { frame: to })) : "";
  if (stepper) stepper.follow(frame);
  const replays = Object.entries(estimators).map(([block, type]) => html("label", {}, `Replay ${block} as`,
    menu(alternatives(type), type, {
      "data-replay": block, onchange: ({ target }) => ask("replay", { block, kind: target.value }),
    })));
  $("capture").replaceChildren(...(captures.length ? [html("h3", {}, "Capture"), stepper, ...replays] : []));
}
