// The controls of the side panel's forms.

import { html, menu } from "./shared.js";

// The key lets a control keep its focus when the panel is drawn again.
export function entry(key, value, commit, attributes = {}) {
  const onchange = ({ target }) => {
    target.defaultValue = target.value;
    commit(target.value);
  };
  return html("input", { "data-key": key, value, spellcheck: "false", onchange, ...attributes });
}

export const choice = (key, options, value, commit) =>
  menu(options, value, { "data-key": key, onchange: ({ target }) => commit(target.value) });
export const field = (label, control, ...rest) =>
  html("label", { class: "field" }, html("span", {}, label), control, rest);
