// The installed blocks: the list at the side, and adding one by typing.

import { pick, ranked } from "./dialogs.js";
import { $, ask, colourOf, html, kindOf, state } from "./shared.js";

const ALONG_THE_LINK = [
  "waveform", "pilot", "transmitter", "profile", "channel", "impairment", "front end", "receiver",
  "estimator", "detector", "bound", "metric",
];

function choices() {
  const place = ({ group }) => [...ALONG_THE_LINK, group].indexOf(group);
  return Object.entries(state.palette)
    .map(([name, { category, help }]) =>
      ({ name, group: category, help: help.split("\n")[0], colour: colourOf(category) }))
    .sort((a, b) => place(a) - place(b) || a.group.localeCompare(b.group));
}

const accepts = (type, kind) => {
  const [first] = state.palette[type].inputs;
  return Boolean(first) && (!kind || !first.kinds.length || first.kinds.includes(kind));
};

// A new block goes into the selected wire, or behind the selected block if it can take its output.
function placeFor(kind) {
  if (state.wire) return { into: state.wire };
  const [block] = state.blocks;
  const output = state.blocks.size === 1 && state.document.blocks[block].outputs[0];
  return output && accepts(kind, kindOf(block, output)) ? { after: `${block}.${output}` } : {};
}

export async function quickAdd(place) {
  const source = place?.after?.split(".") ?? place?.into;
  const offered = choices().filter(({ name }) => !source || accepts(name, kindOf(source[0], source[1])));
  const chosen = await pick("Add a block", offered);
  if (chosen) ask("add", { kind: chosen.name, ...(place ?? placeFor(chosen.name)) });
}

export function drawPalette() {
  const shown = ranked(choices(), $("search").value);
  $("palette").replaceChildren(...shown.flatMap(({ name, group, help, colour }, row) => [
    ...(group !== shown[row - 1]?.group ? [html("h3", {}, group)] : []),
    html("button", {
      class: "entry", colour, title: help, draggable: "true",
      onclick: () => ask("add", { kind: name, ...placeFor(name) }),
      ondragstart: (event) => event.dataTransfer.setData("text/x-block", name),
    }, name),
  ]));
}

$("search").addEventListener("input", drawPalette);
$("search").addEventListener("keydown", ({ key }) => {
  if (key === "Enter") $("palette").querySelector("button")?.click();
});
