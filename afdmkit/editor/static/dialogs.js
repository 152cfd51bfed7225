// Questions to the user. Each resolves to the answer, or to undefined if it is dismissed.

import { $, classes, html } from "./shared.js";

function converse(build) {
  const dialog = $("dialog");
  return new Promise((resolve) => {
    const answer = (value) => {
      dialog.close();
      $("canvas").focus();
      resolve(value);
    };
    dialog.oncancel = () => answer();
    dialog.replaceChildren(...build(answer));
    dialog.showModal();
  });
}

// An exact name comes first, then names that start with the text, hold it, or only mention it.
export function ranked(choices, text) {
  const wanted = text.trim().toLowerCase();
  const rank = ({ name, help = "", group = "" }) => {
    const own = name.toLowerCase();
    const tests = [own === wanted, own.startsWith(wanted), own.includes(wanted.replaceAll(" ", "_"))];
    return [...tests, `${group} ${help}`.toLowerCase().includes(wanted)].indexOf(true);
  };
  return wanted ? choices.filter((one) => rank(one) >= 0).sort((a, b) => rank(a) - rank(b)) : choices;
}

// Choices have a name, and may have help, a group and a colour.
export function pick(placeholder, choices) {
  return converse((answer) => {
    const list = html("div", { class: "choices" });
    const input = html("input", { placeholder, "aria-label": placeholder, oninput: () => show(0) });
    let [shown, place] = [choices, 0];
    function show(chosen) {
      shown = ranked(choices, input.value);
      place = Math.min(Math.max(chosen, 0), shown.length - 1);
      list.replaceChildren(...shown.flatMap((one, row) => [
        ...(!input.value && one.group !== shown[row - 1]?.group ? [html("h3", {}, one.group)] : []),
        html("button", {
          class: classes({ entry: true, chosen: row === place }), colour: one.colour ?? "#94a3b8",
          tabindex: -1, onclick: () => answer(one),
        }, html("span", {}, one.name), html("small", {}, one.help)),
      ]));
      list.querySelector(".chosen")?.scrollIntoView({ block: "nearest" });
    }
    input.addEventListener("keydown", (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (step) show(place + step);
      else if (event.key === "Enter" && shown[place]) answer(shown[place]);
      else return;
      event.preventDefault();
    });
    show(0);
    return [input, list];
  });
}

export function confirm(question, verb) {
  return converse((answer) => [
    html("p", {}, question),
    html("div", { class: "row" },
      html("button", { onclick: () => answer() }, "Cancel"),
      html("button", { class: "primary", onclick: () => answer(true) }, verb)),
  ]);
}

export function prompt(title, value) {
  return converse((answer) => {
    const input = html("input", { value, "aria-label": title, onfocus: () => input.select() });
    input.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      answer(input.value);
    });
    return [html("h2", {}, title), input, html("div", { class: "row" },
      html("button", { onclick: () => answer() }, "Cancel"),
      html("button", { class: "primary", onclick: () => answer(input.value) }, "Save"))];
  });
}
