// The toolbar, the keyboard, and keeping the page in step with the editor.

import { drawGraph, fit, nudge } from "./canvas.js";
import { confirm, pick, prompt } from "./dialogs.js";
import { drawCapture, drawCounters, drawPlots, drawSliders } from "./dock.js";
import { drawInspector } from "./inspector.js";
import { drawPalette, quickAdd } from "./palette.js";
import { $, announce, ask, on, problems, select, state, toast } from "./shared.js";

const BUSY = { starting: "Starting", running: "Running", live: "Live", replaying: "Replaying", stopping: "Stopping" };
const [POLL_MS, NUDGE] = [2000, 20];
let closed = false;

function drawHeader() {
  const { name, dirty, undo, redo, stale, blocks } = state.document;
  const { state: phase, captures, progress } = state.run;
  const count = Object.keys(blocks).length || state.document.text ? problems().length : 0;
  $("name").textContent = name + (dirty ? " •" : "");
  document.title = `${$("name").textContent} - afdmkit`;
  [$("undo").disabled, $("redo").disabled, $("stop").disabled] = [!undo, !redo, !BUSY[phase]];
  $("stale").hidden = !stale;
  $("progress").hidden = !["running", "replaying"].includes(phase);
  $("progress").value = progress ?? 0;
  $("status").className = closed || (count && !BUSY[phase]) ? "bad" : "";
  $("status").dataset.state = phase;
  $("status").textContent = closed ? "The editor has ended. Start it again with afdmkit edit."
    : BUSY[phase] ?? (count ? `${count} problem${count > 1 ? "s" : ""}` : captures.join(" and ") || "Ready");
}

on("view", () => {
  drawHeader();
  drawGraph();
  drawInspector();
});

on("message", ({ palette, document: shown, run, plots }) => {
  const news = ({ error, notes }) => JSON.stringify([error || "", notes]);
  const moved = run && (run.state !== state.run.state || run.progress !== state.run.progress || `${run.captures}` !== `${state.run.captures}`);
  const changed = shown || (run && news(run) !== news(state.run));
  if (palette) {
    state.palette = palette;
    drawPalette();
  }
  if (run) {
    if (run.error && run.error !== state.run.error) state.tab = "Problems";
    if (run.refusal && run.refusal !== state.run.refusal) toast(run.refusal, true);
    if (BUSY[run.state]) state.editedSinceRun = false;
    state.run = run;
    drawPlots(plots);
    drawCapture();
    drawCounters();
  }
  if (shown) {
    const another = shown.opened !== state.document?.opened;
    // An edit may have mended what the last run failed on.
    state.editedSinceRun ||= !another && shown.text !== state.document.text && !BUSY[state.run.state];
    state.document = shown;
    state.blocks = new Set([...state.blocks].filter((name) => !another && Object.hasOwn(shown.blocks, name)));
    if (another || !shown.wires.some((wire) => `${wire}` === `${state.wire}`)) state.wire = null;
    if (another) fit();
    drawSliders();
  }
  if (state.document && changed) announce("view");
  else if (state.document && moved) drawHeader();
});

on("closed", () => {
  closed = true;
  if (state.document) drawHeader();
});

async function open() {
  const { bundled, flowgraphs, captures, plugins } = await ask("files");
  const listed = (group, names) => names.map((name) => ({ group, name }));
  const chosen = await pick("Open", [
    { group: "New", name: "An empty flowgraph", empty: true },
    ...listed("Flowgraphs in this folder", flowgraphs),
    ...listed("Captures", captures),
    ...plugins.map((name) => ({ group: "Plugins", name, help: "Runs this file", plugin: true })),
    ...Object.entries(bundled).map(([name, help]) => ({ group: "Bundled", name, help, bundled: true })),
  ]);
  if (!chosen) return;
  if (chosen.plugin) return ask("plugin", { name: chosen.name });
  if (state.document.dirty && !(await confirm(`${state.document.name} has unsaved changes.`, "Discard them"))) return;
  ask("open", chosen.empty ? {} : { name: chosen.name, bundled: Boolean(chosen.bundled) });
}

async function save(elsewhere) {
  const name = elsewhere || !state.document.exists ? await prompt("Save as", state.document.name) : "";
  if (name === undefined) return;
  const { conflict } = await ask("save", { name });
  if (conflict && (await confirm(conflict, "Replace it"))) ask("save", { name, force: true });
}

function showProblems() {
  state.tab = "Problems";
  announce("view");
}

async function run(live) {
  if ((await ask("run", { live })).error) showProblems();
}

const remove = () => ask("remove", { blocks: [...state.blocks], wires: state.wire ? [state.wire] : [] });

function step(by) {
  const names = Object.keys(state.document.blocks);
  if (names.length) select([names.at((names.indexOf([...state.blocks][0]) + by) % names.length)]);
}

const ACTIONS = {
  open, examples: open, fit,
  save: () => save(false),
  "save-as": () => save(true),
  undo: () => ask("undo"),
  redo: () => ask("redo"),
  tidy: () => ask("move", { positions: {} }).then(fit),
  run: () => run(false),
  live: () => run(true),
  stop: () => ask("stop"),
  status: showProblems,
  reload: () => ask("reload"),
  overwrite: () => ask("save", { force: true }),
};
for (const [id, action] of Object.entries(ACTIONS)) $(id).addEventListener("click", action);

const ANYWHERE = {
  "ctrl+s": ACTIONS.save, "ctrl+shift+s": ACTIONS["save-as"], "ctrl+o": open,
  "ctrl+enter": ACTIONS.run, "ctrl+.": ACTIONS.stop,
};
const OUTSIDE_FIELDS = {
  "shift+enter": ACTIONS.live, "ctrl+z": ACTIONS.undo, "ctrl+y": ACTIONS.redo, "ctrl+shift+z": ACTIONS.redo,
  "ctrl+a": () => select(Object.keys(state.document.blocks)),
  a: () => quickAdd(), f: fit, l: ACTIONS.tidy, n: () => step(1), p: () => step(-1),
  e: () => $("inspector").querySelector("input, select")?.focus(),
  f2: () => $("inspector").querySelector("[data-key$=' name']")?.select(),
  delete: remove, backspace: remove, escape: () => select([]),
  arrowleft: () => nudge(-NUDGE, 0), arrowright: () => nudge(NUDGE, 0),
  arrowup: () => nudge(0, -NUDGE), arrowdown: () => nudge(0, NUDGE),
};
const inField = () => document.activeElement.matches("input, select, textarea");

document.addEventListener("keydown", (event) => {
  if ($("dialog").open || !state.document || event.defaultPrevented || event.altKey) return;
  const keys = `${event.ctrlKey || event.metaKey ? "ctrl+" : ""}${event.shiftKey ? "shift+" : ""}${event.key?.toLowerCase()}`;
  if (inField() && keys === "escape") return $("canvas").focus();
  const action = ANYWHERE[keys] ?? (!inField() && OUTSIDE_FIELDS[keys]);
  if (!action) return;
  event.preventDefault();
  // Leaving a field commits what was typed into it.
  if (inField()) $("canvas").focus();
  action();
});

// The clipboard holds TOML, so blocks can also go to another editor or into a file.
let copied = "";
for (const name of ["copy", "cut"]) {
  document.addEventListener(name, async (event) => {
    if (inField() || !state.blocks.size || String(getSelection())) return;
    event.preventDefault();
    const copying = ask("copy", { blocks: [...state.blocks] });
    if (name === "cut") remove();
    copied = copying.then(async ({ text }) => {
      const written = await navigator.clipboard.writeText(text).then(() => true, () => false);
      if (written) copied = "";
      return text;
    });
  });
}
document.addEventListener("paste", async (event) => {
  if (inField()) return;
  const text = event.clipboardData.getData("text");
  ask("paste", { text: (await copied) || text });
});

ask("hello");
setInterval(() => closed || document.hidden || ask("poll"), POLL_MS);
