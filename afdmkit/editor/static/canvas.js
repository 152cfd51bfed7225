// The graph: drawing it, and moving, wiring and selecting with the pointer.

import { quickAdd } from "./palette.js";
import {
  $, ask, classes, colourOf, declarationOf, kindOf, portOf, problems, select, state, svg,
} from "./shared.js";

const canvas = $("canvas");
const world = $("world");
const camera = { x: 0, y: 0, zoom: 1, follows: true };
// Room on the left for the names of wires that come from an earlier band.
const MARGIN = { left: 92, right: 82, y: 18 };
const DRAG_THRESHOLD = 4;
let gesture = null;

const clipped = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

function portAt(name, side, port) {
  const { blocks, size } = state.document;
  const { at } = blocks[name];
  const row = Math.max(blocks[name][side].indexOf(port), 0);
  return [at[0] + (side === "outputs" ? size.width : 0), at[1] + size.head + size.row * (row + 0.5)];
}

function curve([x1, y1], [x2, y2]) {
  const reach = Math.min(Math.max(Math.abs(x2 - x1) / 2, 30), 110);
  return `M${x1} ${y1}C${x1 + reach} ${y1} ${x2 - reach} ${y2} ${x2} ${y2}`;
}

function summaryOf(name, block) {
  if (block.type !== name && !name.startsWith(`${block.type}_`)) return block.type;
  const parameters = declarationOf(name)?.parameters ?? {};
  const given = Object.entries(block.values).filter(([, { text }]) => text && text !== '""');
  const usual = (text, preset) => text === preset || Number(text) === Number(preset);
  const [key, value] = given.find(([k, { text }]) => !usual(text, parameters[k]?.default)) ?? given[0] ?? [];
  return key ? `${key} ${value.text}`.replace(/^\S{10,} (?=[a-z_]{4,}$)/, "") : "";
}

function drawPort(name, side, port, row) {
  const { size, records } = state.document;
  const out = side === "outputs";
  const declared = portOf(name, side, port);
  const colour = colourOf(out ? kindOf(name, port) : declared?.kinds[0]);
  const [cx, cy] = [out ? size.width : 0, size.head + size.row * (row + 0.5)];
  const recorded = out && Object.values(records).includes(`${name}.${port}`);
  const shared = state.document.blocks[name][out ? "inputs" : "outputs"][row];
  const room = shared ? Math.max(17 - shared.length, 8) : 17;
  const words = state.document.streams[`${name}.${port}`]?.words;
  return [
    svg("text", { class: classes({ label: true, out, recorded }), x: cx + (out ? -10 : 10), y: cy + 4 },
      clipped(port, room)),
    svg("circle", { class: classes({ port: true, optional: declared?.optional }), cx, cy, r: 4, colour }),
    svg("circle", { class: "grip", cx, cy, r: 8.5, colour, "data-side": side, "data-port": port },
      svg("title", {}, `${port}: ${(out && words) || declared?.kinds.join(" or ") || "any kind"}`)),
  ];
}

function drawBlock(name, block, faults) {
  const { width, row } = state.document.size;
  const selected = state.blocks.has(name);
  const declared = declarationOf(name);
  // The one selected block unfolds its other outputs, so that they can be wired.
  const all = selected && state.blocks.size === 1 ? (declared?.outputs ?? []) : [];
  const outputs = [...new Set([...block.outputs, ...all.map((port) => port.name)])];
  const extra = Math.max(outputs.length - Math.max(block.inputs.length, block.outputs.length, 1), 0);
  const folded = (declared?.outputs.length ?? 0) - outputs.length;
  return svg("g", {
    class: classes({ block: true, selected, bad: faults.length }),
    transform: `translate(${block.at})`, "data-block": name, colour: colourOf(declared?.category),
  },
    svg("rect", { class: "body", width, height: block.height + row * extra, rx: 7 }),
    svg("path", { class: "cap", d: `M0 24V7q0-7 7-7H${width - 7}q7 0 7 7V24z` }),
    svg("text", { class: "title", x: 9, y: 17 }, clipped(name, 14)),
    svg("text", { class: "summary", x: 9, y: 38 }, clipped(summaryOf(name, block), folded > 0 ? 14 : 19)),
    folded > 0 && svg("text", { class: "label out", x: width - 6, y: 38 }, `+${folded}`),
    svg("title", {}, [`${name} (${block.type})`, ...faults.map((one) => one.message)].join("\n")),
    block.inputs.map((port, place) => drawPort(name, "inputs", port, place)),
    outputs.map((port, place) => drawPort(name, "outputs", port, place)),
    faults.length && svg("g", { class: "badge", transform: `translate(${width - 2} 0)` },
      svg("circle", { r: 9 }), svg("text", { y: 4 }, String(faults.length))));
}

function drawWire(wire, faults, labelled) {
  const [source, output, target, input] = wire;
  const [from, to] = [portAt(source, "outputs", output), portAt(target, "inputs", input)];
  const stream = state.document.streams[`${source}.${output}`];
  const kind = kindOf(source, output);
  const { width } = state.document.size;
  // A long or backward wire would pass behind blocks, and seem to join them.
  const [dx, dy] = [to[0] - from[0], Math.abs(to[1] - from[1])];
  const named = dx < -width / 2 || dx > 1.5 * width || dy > 1.2 * width;
  const first = !labelled.has(`${from}`);
  labelled.add(`${from}`);
  const d = curve(from, to);
  return svg("g", {
    class: classes({
      wire: true, named, facts: stream?.items === false, selected: `${state.wire}` === `${wire}`,
      bad: faults.some((one) => one.block === target && one.port === input),
    }),
    colour: colourOf(kind), "data-wire": JSON.stringify(wire),
  },
    svg("title", {}, `${source}.${output} → ${target}.${input}\n${stream?.words ?? kind ?? ""}`),
    svg("path", { class: "line", d }),
    svg("path", { class: "hit", d: named ? `M${to}h-48M${from}h20` : d }),
    // It is named at its end, as in a circuit diagram.
    named && [
      svg("path", { class: "stub", d: `M${to}h-11M${from}h16` }),
      svg("text", { class: "origin", x: to[0] - 13, y: to[1] + 3.5 }, clipped(source, 11)),
    ],
    first && [
      svg("text", { x: from[0] + 42, y: from[1] - 6 }, clipped(kind ?? "", 11)),
      svg("text", { x: from[0] + 42, y: from[1] - 18 }, stream?.shape.join("×") ?? ""),
    ].slice(0, state.document.blocks[source].outputs[0] === output ? 2 : 0));
}

export function drawGraph() {
  const { blocks, wires } = state.document;
  const faults = problems();
  const labelled = new Set();
  const names = Object.keys(blocks).sort((a, b) => state.blocks.has(a) - state.blocks.has(b));
  world.replaceChildren(
    ...wires.map((wire) => drawWire(wire, faults, labelled)),
    ...names.map((name) => drawBlock(name, blocks[name], faults.filter((one) => one.block === name))),
  );
  $("welcome").hidden = names.length > 0 || state.document.text !== "";
  if (camera.follows && !gesture) fit();
}

function aim() {
  world.setAttribute("transform", `translate(${camera.x} ${camera.y}) scale(${camera.zoom})`);
}

// The view then keeps the whole graph in sight until the user pans, zooms or drags.
export function fit() {
  camera.follows = true;
  const blocks = Object.values(state.document?.blocks ?? {});
  if (!blocks.length) return;
  const left = Math.min(...blocks.map(({ at }) => at[0])) - MARGIN.left;
  const top = Math.min(...blocks.map(({ at }) => at[1])) - MARGIN.y;
  const right = Math.max(...blocks.map(({ at }) => at[0])) + state.document.size.width + MARGIN.right;
  const bottom = Math.max(...blocks.map(({ at, height }) => at[1] + height)) + MARGIN.y;
  const { width, height } = canvas.getBoundingClientRect();
  camera.zoom = Math.min(width / (right - left), height / (bottom - top), 1.15);
  camera.x = (width - camera.zoom * (left + right)) / 2;
  camera.y = (height - camera.zoom * (top + bottom)) / 2;
  aim();
}

function pointOf(event) {
  const { left, top } = canvas.getBoundingClientRect();
  return [(event.clientX - left - camera.x) / camera.zoom, (event.clientY - top - camera.y) / camera.zoom];
}

function partOf(element) {
  const block = element?.closest("[data-block]")?.dataset.block;
  const wire = element?.closest("[data-wire]")?.dataset.wire;
  return { block, wire: wire && JSON.parse(wire), ...element?.closest(".grip")?.dataset };
}

export function watch(block, port) {
  if (state.document.streams[`${block}.${port}`]?.items !== false) ask("watch", { port: `${block}.${port}` });
}

export function nudge(dx, dy) {
  const moved = [...state.blocks].map((name) => {
    const { at } = state.document.blocks[name];
    return [name, [at[0] + dx, at[1] + dy]];
  });
  if (moved.length) ask("move", { positions: Object.fromEntries(moved) });
}

function wiring({ block, side, port }, start) {
  const out = side === "outputs";
  const kinds = out ? [kindOf(block, port)].filter(Boolean) : (portOf(block, side, port)?.kinds ?? []);
  const suits = (other, name) => {
    const theirs = portOf(other, out ? "inputs" : "outputs", name)?.kinds ?? [];
    return !kinds.length || !theirs.length || theirs.some((kind) => kinds.includes(kind));
  };
  for (const grip of world.querySelectorAll(`.grip:not([data-side=${side}])`)) {
    const other = partOf(grip);
    grip.classList.toggle("suits", other.block !== block && suits(other.block, other.port));
  }
  const loose = world.appendChild(svg("path", { class: "loose", colour: colourOf(kinds[0]) }));
  return {
    move: (point) => loose.setAttribute("d", out ? curve(start, point) : curve(point, start)),
    click: () => (out ? watch(block, port) : select([block])),
    drop(point, event) {
      const end = partOf(document.elementFromPoint(event.clientX, event.clientY));
      if (!end.block) return out && quickAdd({ at: point, after: `${block}.${port}` });
      if (end.block === block) return;
      // Dropped on a block's body, the wire takes the first free port that suits it.
      const ports = state.document.blocks[end.block][out ? "inputs" : "outputs"];
      const free = (name) => !state.document.wires.some((w) => w[2] === end.block && w[3] === name);
      const suitable = ports.filter((name) => suits(end.block, name));
      const chosen = end.port && end.side !== side ? end.port : (suitable.find(free) ?? suitable[0] ?? ports[0]);
      const ends = [[block, port], [end.block, chosen]];
      if (chosen) ask("connect", { wire: (out ? ends : ends.reverse()).flat() });
    },
  };
}

function dragging(block, start, event) {
  const others = [...state.blocks].filter((name) => name !== block);
  const known = state.blocks.has(block);
  if (!known) select(event.shiftKey ? [...others, block] : [block]);
  const origins = [...state.blocks].map((name) => [name, state.document.blocks[name].at]);
  return {
    move([x, y]) {
      camera.follows = false;
      const snapped = (value) => 2 * Math.round(value / 2);
      for (const [name, at] of origins) {
        state.document.blocks[name].at = [snapped(at[0] + x - start[0]), snapped(at[1] + y - start[1])];
      }
      drawGraph();
    },
    click: () => known && select(event.shiftKey ? others : [block]),
    drop: () => nudge(0, 0),
  };
}

function framing(start) {
  const frame = world.appendChild(svg("path", { class: "marquee" }));
  const between = (value, a, b) => Math.min(a, b) <= value && value <= Math.max(a, b);
  return {
    move: ([x, y]) => frame.setAttribute("d", `M${start}H${x}V${y}H${start[0]}z`),
    drop([x, y]) {
      const { blocks, size } = state.document;
      const inside = ({ at, height }) =>
        between(at[0] + size.width / 2, start[0], x) && between(at[1] + height / 2, start[1], y);
      select(Object.keys(blocks).filter((name) => inside(blocks[name])));
    },
  };
}

function panning(start, wire) {
  return {
    move([x, y]) {
      camera.x += (x - start[0]) * camera.zoom;
      camera.y += (y - start[1]) * camera.zoom;
      camera.follows = false;
      aim();
    },
    click() {
      select([], wire);
      if (wire) watch(wire[0], wire[1]);
    },
  };
}

canvas.addEventListener("pointerdown", (event) => {
  if (event.button === 2 || !state.document) return;
  canvas.focus();
  const [part, start] = [partOf(event.target), pointOf(event)];
  gesture = { pressed: [event.clientX, event.clientY] };
  Object.assign(gesture,
    part.port ? wiring(part, start)
    : part.block ? dragging(part.block, start, event)
    : event.shiftKey ? framing(start)
    : panning(start, part.wire));
  canvas.setPointerCapture(event.pointerId);
});

canvas.addEventListener("pointermove", (event) => {
  if (!gesture) return;
  const [x, y] = gesture.pressed;
  gesture.moved ||= Math.hypot(event.clientX - x, event.clientY - y) > DRAG_THRESHOLD;
  if (gesture.moved) gesture.move(pointOf(event));
});

canvas.addEventListener("pointerup", (event) => {
  const ended = gesture;
  gesture = null;
  if (ended?.moved) ended.drop?.(pointOf(event), event);
  else ended?.click?.();
  if (ended) drawGraph();
});

canvas.addEventListener("dblclick", (event) => {
  const { block, wire } = partOf(document.elementFromPoint(event.clientX, event.clientY));
  if (block) $("inspector").querySelector("input")?.select();
  else quickAdd(wire ? { into: wire } : { at: pointOf(event) });
});

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const [x, y] = pointOf(event);
  const zoom = Math.min(Math.max(camera.zoom * Math.exp(-event.deltaY / 600), 0.1), 3);
  camera.x -= x * (zoom - camera.zoom);
  camera.y -= y * (zoom - camera.zoom);
  Object.assign(camera, { zoom, follows: false });
  aim();
}, { passive: false });

canvas.addEventListener("dragover", (event) => event.preventDefault());
canvas.addEventListener("drop", (event) => {
  event.preventDefault();
  const kind = event.dataTransfer.getData("text/x-block");
  camera.follows = false;
  if (kind) ask("add", { kind, at: pointOf(event), into: partOf(event.target).wire ?? [] });
});

new ResizeObserver(() => camera.follows && fit()).observe(canvas);
