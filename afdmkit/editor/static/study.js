// The forms for a flowgraph's stop rule and for the figures that `afdmkit plot` draws.

import { choice, entry, field } from "./fields.js";
import { ask, html, state } from "./shared.js";

const [NEVER, NONE, CHOOSE] = ["never", "none", "choose"];
const USUAL_CONFIDENCE = 0.1;

// A path leads through the file's tables. Null takes away what is there.
const assign = (path, value) => ask("assign", { path, value });
const words = (text) => text.trim() || null;
const number = (text) => (text.trim() && Number.isFinite(+text) ? +text : words(text));
const among = (options, value) => [...new Set([...options, value])];

const typed = (label, path, value, read = words, placeholder = "") =>
  field(label, entry(path.join(" "), String(value ?? ""), (text) => assign(path, read(text)), { placeholder }));
const chosen = (label, path, value, options) =>
  field(label, choice(path.join(" "), among([NONE, ...options], value ?? NONE), value ?? NONE,
    (text) => assign(path, text === NONE ? null : text)));
const adder = (label, path, valueOf) =>
  field(label, choice(`add ${path.join(" ")}`, [CHOOSE, ...state.document.metrics], CHOOSE, valueOf));
const heading = (title, path) => html("div", { class: "part" }, html("b", {}, title),
  html("button", { "aria-label": `Remove ${title}`, onclick: () => assign(path, null) }, "×"));

export function stopForm() {
  const { metrics, stop } = state.document;
  const watch = (metric) => metric === NEVER ? assign(["stop"], null)
    : stop ? assign(["stop", "metric"], metric) : assign(["stop"], { metric, confidence: USUAL_CONFIDENCE });
  const metric = stop?.metric ?? NEVER;
  return [
    html("h3", {}, "Stop early"),
    field("on the metric", choice("stop metric", among([NEVER, ...metrics], metric), metric, watch)),
    ...(stop ? [
      typed("confidence", ["stop", "confidence"], stop.confidence, number, "such as 0.1"),
      typed("errors", ["stop", "errors"], stop.errors, number, "such as 100"),
      typed("min_scenes", ["stop", "min_scenes"], stop.min_scenes, number),
      html("small", {}, "A point ends once its mean is known to within that share, or after that many errors."),
    ] : []),
  ];
}

// A figure needs a panel and a panel needs a curve, so removing the last one removes its holder.
function panelForm(panel, path, removal) {
  const { metrics } = state.document;
  const curves = Object.entries(panel.curves);
  const relabel = (old, label) => label.trim() && !Object.hasOwn(panel.curves, label) && assign([...path, "curves"],
    Object.fromEntries(curves.map(([name, metric]) => [name === old ? label : name, metric])));
  const curve = ([label, metric]) => html("div", { class: "field" },
    entry(`label ${path.join(" ")} ${label}`, label, (text) => relabel(label, text), { "aria-label": "The curve's label" }),
    choice(`${path.join(" ")} ${label}`, among([NONE, ...metrics], metric), metric, (text) =>
      text !== NONE ? assign([...path, "curves", label], text)
      : assign(curves.length > 1 ? [...path, "curves", label] : removal, null)));
  return [
    heading(`panel ${path.at(-1) + 1}`, removal),
    ...curves.map(curve),
    adder("add a curve", path, (metric) => assign([...path, "curves", metric], metric)),
    ...["title", "y_label", "x_label"].map((key) => typed(key, [...path, key], panel[key])),
    chosen("x_metric", [...path, "x_metric"], panel.x_metric, metrics),
    typed("where", [...path, "where"], panel.where, words, "all scenes"),
  ];
}

const unfolded = new Set();
function figureForm([name, figure]) {
  const path = ["plots", name];
  const panels = [...path, "panels"];
  const ontoggle = ({ target }) => unfolded[target.open ? "add" : "delete"](name);
  return html("details", { open: unfolded.has(name), ontoggle },
    html("summary", {}, name),
    heading(`figure ${name}`, path),
    chosen("x", [...path, "x"], figure.x, Object.keys(state.document.sweep)),
    typed("x_label", [...path, "x_label"], figure.x_label),
    field("statistic", choice(`${name} statistic`, ["mean", "median"], figure.statistic,
      (text) => assign([...path, "statistic"], text))),
    typed("columns", [...path, "columns"], figure.columns, number),
    figure.panels.map((panel, n) => panelForm(panel, [...panels, n], figure.panels.length > 1 ? [...panels, n] : path)),
    adder("add a panel", panels, (metric) => assign([...panels, figure.panels.length], { curves: { [metric]: metric } })));
}

export function figuresForm() {
  const { plots } = state.document;
  const add = (metric) => {
    let name = metric.split(".")[0];
    while (Object.hasOwn(plots, name)) name += "_2";
    unfolded.add(name);
    assign(["plots", name], { panels: [{ curves: { [metric]: metric } }] });
  };
  return [html("h3", {}, "Figures of a sweep"), ...Object.entries(plots).map(figureForm), adder("add a figure", ["plots"], add)];
}
