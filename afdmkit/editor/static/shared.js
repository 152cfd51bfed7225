// The page's state, its line to the editor, and the making of elements.

export const state = {
  palette: {},
  document: null,
  run: { state: "idle", watched: [], notes: [], captures: [], estimators: {} },
  blocks: new Set(),
  wire: null,
  tab: "Graph",
  editedSinceRun: false,
};

export const $ = (id) => document.getElementById(id);
export const events = new EventTarget();
export const announce = (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail }));
export const on = (name, listener) => events.addEventListener(name, (e) => listener(e.detail));

// Children that are strings become text nodes, so nothing from a file is ever read as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "colour") node.style.setProperty("--colour", value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS($("canvas").namespaceURI, tag), attributes, children);
export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");

export function menu(options, chosen, attributes) {
  const entries = options.map((text) => html("option", { selected: text === chosen }, text));
  return html("select", attributes, entries);
}

const COLOURS = {
  waveform: "#7c3aed", layout: "#a21caf", pilot: "#a21caf", bits: "#64748b", symbols: "#0891b2",
  "DAFT frames": "#2563eb", "time frames": "#0d9488", samples: "#0369a1", targets: "#ea580c",
  metric: "#16a34a", bound: "#a16207", transmitter: "#2563eb", channel: "#0d9488",
  profile: "#ea580c", receiver: "#2563eb", estimator: "#e11d48", general: "#64748b",
};

// The colour of a kind of stream or of a category of blocks. A plugin's own gets a steady one.
export function colourOf(name) {
  if (!name) return "#94a3b8";
  const hue = [...name].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) % 360, 0);
  return Object.hasOwn(COLOURS, name) ? COLOURS[name] : `hsl(${hue} 60% 40%)`;
}

export const declarationOf = (name) => state.palette[state.document.blocks[name]?.type];
export const portOf = (block, side, name) =>
  declarationOf(block)?.[side].find((port) => port.name === name);
export const kindOf = (block, port) =>
  state.document.streams[`${block}.${port}`]?.kind ?? portOf(block, "outputs", port)?.kinds[0];

export function problems() {
  const { error, blocks } = state.run;
  const marked = error && !state.editedSinceRun ? (blocks?.length ? blocks : [null]) : [];
  return [...marked.map((block) => ({ message: error, block })), ...state.document.problems];
}

export function select(blocks, wire = null) {
  state.blocks = new Set(blocks);
  state.wire = wire;
  if (blocks.length || wire) state.tab = "Block";
  else if (state.tab === "Block") state.tab = "Graph";
  announce("view");
}

let fading;
export function toast(text, bad = false) {
  Object.assign($("toast"), { textContent: text, hidden: false, className: bad ? "bad" : "" });
  clearTimeout(fading);
  fading = setTimeout(() => ($("toast").hidden = true), 2500 + 45 * text.length);
}

const socket = new WebSocket(`ws://${location.host}/socket`);
const connected = new Promise((resolve) => socket.addEventListener("open", resolve));
const waiting = new Map();
let requests = 0;

// Resolves to the editor's answer. A refusal is shown here, and has `error` set.
export async function ask(request, values = {}) {
  const number = ++requests;
  const answered = new Promise((resolve) => waiting.set(number, resolve));
  document.body.ariaBusy = true;
  await connected;
  socket.send(JSON.stringify([number, request, values]));
  const answer = await answered;
  if (answer.error) toast(answer.error[0].toUpperCase() + answer.error.slice(1), true);
  if (answer.notice) toast(answer.notice);
  if (answer.created?.length) select(answer.created);
  document.body.ariaBusy = waiting.size > 0;
  return answer;
}

socket.addEventListener("message", ({ data }) => {
  const message = JSON.parse(data);
  if ("reply" in message) {
    waiting.get(message.reply)(message);
    waiting.delete(message.reply);
  } else announce("message", message);
});
socket.addEventListener("close", () => announce("closed"));
