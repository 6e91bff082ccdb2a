import { h } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { explainRefusal } from "./api.js";
import { button } from "./parts.js";
import { refresh } from "./poll.js";

/** @import { ComponentChildren, TargetedSubmitEvent } from "preact" */

/**
 * @typedef {object} Props
 * @property {string} title
 * @property {string} action The words on the button that submits.
 * @property {(form: FormData) => Promise<boolean | undefined>} submit Resolves to false to stay open. What it throws is shown.
 * @property {() => void} onClose
 * @property {string} [kind] The class of that button.
 * @property {string} [closeLabel]
 * @property {ComponentChildren} [extra] Another button.
 * @property {ComponentChildren} [children]
 */

/** A modal form. The browser keeps the focus inside it, and gives it back afterwards. @param {Props} props */
export function Dialog({ title, action, submit, onClose, kind = "primary", closeLabel = "Cancel", extra, children }) {
  const dialog = useRef(/** @type {HTMLDialogElement | null} */ (null));
  const [isBusy, setBusy] = useState(false);
  const [problem, setProblem] = useState("");
  useLayoutEffect(() => dialog.current?.showModal(), []);
  const close = () => dialog.current?.close();

  /** @param {TargetedSubmitEvent<HTMLFormElement>} event */
  async function onSubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    setBusy(true);
    setProblem("");
    try {
      if ((await submit(new FormData(event.currentTarget))) !== false) close();
    } catch (error) {
      setProblem(explainRefusal(error));
    }
    setBusy(false);
    refresh();
  }

  // A disabled button would drop the focus.
  const confirm = h("button", { type: "submit", class: kind, "aria-disabled": isBusy }, action);
  return h(
    "dialog",
    { ref: dialog, onClose, "aria-label": title },
    h(
      "form",
      { onSubmit },
      h("h2", null, title),
      children,
      problem && h("p", { role: "alert", class: "note bad" }, problem),
      h("footer", null, extra, button(closeLabel, close), confirm),
    ),
  );
}

/** @param {FormData} form @param {string} name */
export const textOf = (form, name) => String(form.get(name) ?? "").trim();
