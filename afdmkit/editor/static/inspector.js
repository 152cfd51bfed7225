// The side panel: a block's form, the graph's tables, its problems, and its text.

import { watch } from "./canvas.js";
import { choice, entry, field } from "./fields.js";
import {
  $, announce, ask, classes, declarationOf, html, menu, problems, select, state, toast,
} from "./shared.js";
import { figuresForm, stopForm } from "./study.js";

const MOST_SWEPT = 10000;
const NO_SOURCE = "not connected";

const problem = ({ message }) => html("div", { class: "problem" }, message);
const setter = (name) => (text) => ask("set", { name, text });

export function alternatives(type) {
  const { category } = state.palette[type] ?? {};
  const alike = (name) => !category || state.palette[name].category === category;
  return [...new Set([...Object.keys(state.palette).filter(alike), type])];
}

function parameterField(block, key, { text, variable }, faults) {
  const declared = declarationOf(block)?.parameters[key] ?? { choices: [], default: "", expected: "" };
  const name = `${block}.${key}`;
  const commit = (typed) => setter(variable && typed.trim() && typed[0] !== "$" ? variable : name)(typed);
  const closed = /^(one of ('[^']*',? ?)+|true or false)$/.test(declared.expected);
  const value = text || declared.default;
  const control = closed
    ? choice(name, [...new Set([...declared.choices, value])], value, commit)
    : entry(name, text, commit, { placeholder: declared.default, list: `choices-${key}` });
  return html("label", { class: classes({ field: true, bad: faults.length }) },
    html("span", { title: key }, key, declared.unit && html("small", {}, ` ${declared.unit}`)),
    control,
    html("datalist", { id: `choices-${key}` }, declared.choices.map((one) => html("option", {}, one))),
    faults.map(problem),
    html("small", {},
      variable && html("span", { class: "variable" }, `$${variable} `),
      declared.help, !closed && declared.expected && ` Takes ${declared.expected}.`));
}

function inputField(block, input) {
  const { blocks, wires } = state.document;
  const wire = wires.find((one) => one[2] === block && one[3] === input);
  const outputs = Object.keys(blocks).filter((other) => other !== block)
    .flatMap((other) => (declarationOf(other)?.outputs ?? []).map(({ name }) => `${other}.${name}`));
  const commit = (output) => output === NO_SOURCE
    ? ask("remove", { wires: [wire] })
    : ask("connect", { wire: [...output.split("."), block, input] });
  const source = wire ? `${wire[0]}.${wire[1]}` : NO_SOURCE;
  return field(input, choice(`${block}<${input}`, [NO_SOURCE, ...outputs], source, commit));
}

function recordField(block, port, label = port) {
  const output = `${block}.${port}`;
  const { records, streams } = state.document;
  const name = Object.keys(records).find((key) => records[key] === output) ?? "";
  const title = `Watch it. ${streams[output]?.words ?? ""}`;
  return html("div", { class: "field" },
    html("button", { title, onclick: () => watch(block, port) }, label),
    entry(`${block}>${port}`, name, (typed) => ask("record", { output, name: typed.trim() }),
      { placeholder: "not recorded", "aria-label": `Record ${output} as` }));
}

function blockTab() {
  if (state.wire) {
    const [source, output, target, input] = state.wire;
    return [
      html("h2", {}, `${source}.${output} → ${target}.${input}`),
      html("p", { class: "soft" }, state.document.streams[`${source}.${output}`]?.words),
      problems().filter((one) => one.block === target && one.port === input).map(problem),
      html("h3", {}, "Recorded as"), recordField(source, output),
      html("div", { class: "row" },
        html("button", { onclick: () => ask("remove", { wires: [state.wire] }) }, "Remove the wire")),
    ];
  }
  const [name] = state.blocks;
  if (state.blocks.size !== 1) {
    return [html("p", { class: "soft" }, name ? `${state.blocks.size} blocks are selected.` : "Select a block or a wire.")];
  }
  const block = state.document.blocks[name];
  const declared = declarationOf(name);
  const faults = problems().filter((one) => one.block === name);
  const [summary, ...details] = (declared?.help ?? "").split("\n\n");
  return [
    html("h2", {}, name),
    faults.filter((one) => !Object.hasOwn(block.values, one.parameter)).map(problem),
    field("name", entry(`${name} name`, name, (text) => ask("rename", { block: name, name: text.trim() }))),
    field("type", choice(`${name}.type`, alternatives(block.type), block.type,
      (kind) => ask("swap", { block: name, kind }))),
    html("p", { class: "soft" }, summary),
    details.length && html("details", { class: "soft" }, html("summary", {}, "More"),
      details.map((text) => html(text.startsWith(" ") ? "pre" : "p", {}, text))),
    Object.keys(block.values).length && html("h3", {}, "Parameters"),
    Object.entries(block.values).map(([key, value]) =>
      parameterField(name, key, value, faults.filter((one) => one.parameter === key))),
    block.inputs.length && html("h3", {}, "Inputs"),
    block.inputs.map((input) => inputField(name, input)),
    declared?.outputs.length && html("h3", {}, "Outputs, and their names in the capture"),
    declared?.outputs.map((port) => recordField(name, port.name)),
  ];
}

// START:STEP:STOP includes STOP, as on the command line.
function sweep(name, text) {
  const [start, step, stop] = text.split(":").map(Number);
  if (text.split(":").length === 3 && [start, step, stop].every(Number.isFinite)) {
    const length = Math.floor((stop - start) / step + 1e-9) + 1;
    if (!(length >= 1 && length <= MOST_SWEPT)) {
      return toast(`Write START:STEP:STOP, such as 0:5:30, with up to ${MOST_SWEPT} values.`, true);
    }
    const digits = Math.min(Math.max(12 - Math.floor(Math.log10(Math.abs(step))), 0), 100);
    const value = (place) => +(+(start + place * step).toPrecision(14)).toFixed(digits);
    text = Array.from({ length }, (_, place) => value(place)).join(", ");
  }
  return ask("sweep", { name, text });
}

function graphTab() {
  const { blocks, description, records, seed, sweep: swept, variables } = state.document;
  const settings = Object.entries(blocks).flatMap(([block, { values }]) =>
    Object.keys(values).filter((key) => !values[key].variable).map((key) => `${block}.${key}`));
  const axis = menu([...Object.keys(variables), ...settings], "snr_db",
    { "data-key": "axis", "aria-label": "What to sweep" });
  return [
    html("p", { class: "soft" }, description),
    field("seed", entry("seed", String(seed), (text) => ask("seed", { text }))),
    html("h3", {}, "Sweep"),
    Object.entries(swept).map(([name, text]) =>
      field(name, entry(`sweep ${name}`, text, (typed) => sweep(name, typed)))),
    html("div", { class: "field" }, axis, entry("new sweep", "", (text) => sweep(axis.value, text),
      { placeholder: "0:5:30 or a, b", "aria-label": "Values to sweep" })),
    stopForm(),
    html("h3", {}, "Variables"),
    Object.entries(variables).map(([name, text]) => field(name, entry(`$${name}`, text, setter(name)))),
    html("small", {}, "Type $name into a block's parameter to make it a variable."),
    html("h3", {}, "Recorded"),
    Object.values(records).map((output) => recordField(...output.split("."), output)),
    figuresForm(),
  ];
}

function problemsTab() {
  const warnings = [...new Set([...state.document.warnings, ...state.run.notes])];
  const go = (block) => () => Object.hasOwn(state.document.blocks, block) && select([block]);
  return [
    problems().map(({ message, block }) => html("button", { class: "problem", onclick: go(block) }, message)),
    warnings.map((message) => html("div", { class: "problem warning" }, message)),
    !problems().length && html("p", { class: "soft" }, "Nothing stands in the way of a run."),
  ];
}

function textTab() {
  const { command, dirty, exists, python, text } = state.document;
  const onchange = ({ target }) => {
    target.defaultValue = target.value;
    ask("text", { text: target.value });
  };
  return [
    html("textarea", { "data-key": "text", "aria-label": "The file", spellcheck: "false", onchange }, `${text}`),
    html("h3", {}, "Command"), html("pre", { id: "command" }, command),
    html("h3", {}, "Python"), html("pre", {}, python),
    (dirty || !exists) && html("p", { class: "soft" }, "Save first: both read the file."),
  ];
}

const TABS = { Block: blockTab, Graph: graphTab, Problems: problemsTab, TOML: textTab };
let [shownPage, drawing] = ["", false];

export function drawInspector() {
  // Taking a field out of the page fires its change, which must not draw the panel again.
  if (drawing) return;
  drawing = true;
  const count = problems().length + new Set([...state.document.warnings, ...state.run.notes]).size;
  $("tabs").replaceChildren(...Object.keys(TABS).map((tab) => html("button", {
    role: "tab", "aria-selected": String(tab === state.tab),
    onclick: () => {
      state.tab = tab;
      announce("view");
    },
  }, tab === "Problems" && count ? `${problems().length ? "Problems" : "Warnings"} ${count}` : tab)));
  const panel = $("inspector");
  const page = `${state.tab} ${[...state.blocks]} ${state.wire}`;
  const focused = panel.contains(document.activeElement) && page === shownPage && document.activeElement;
  const typing = focused && "defaultValue" in focused && focused.value !== focused.defaultValue;
  if (!typing) {
    const scrolled = page === shownPage ? panel.scrollTop : 0;
    panel.replaceChildren(...TABS[state.tab]().flat().filter(Boolean));
    const twin = [...panel.querySelectorAll("[data-key]")].find((one) => one.dataset.key === focused?.dataset?.key);
    twin?.focus();
    if (twin?.tagName === "INPUT") twin.select();
    panel.scrollTop = scrolled;
  }
  [shownPage, drawing] = [page, false];
}
