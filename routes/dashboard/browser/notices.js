import { h } from "preact";
import { useEffect, useState } from "preact/hooks";
import { explainRefusal } from "./api.js";
import { button } from "./parts.js";
import { refresh } from "./poll.js";

/** @typedef {{words: string, isError: boolean}} Notice */

const SHOWN_MS = 6000;

/** @type {(notice: Notice | undefined) => void} */
let show = () => {};

/** @param {string} words */
export const announce = (words) => show({ words, isError: false });

/** Makes a change, and says how it went. @param {() => Promise<unknown>} change @param {string} done */
export async function act(change, done) {
  try {
    await change();
    announce(done);
  } catch (error) {
    show({ words: explainRefusal(error), isError: true });
  }
  refresh();
}

/** The outcome of the latest action. An error stays until it is dismissed. */
export function Notices() {
  const [notice, setNotice] = useState(/** @type {Notice | undefined} */ (undefined));
  show = setNotice;
  useEffect(() => {
    const timer = notice?.isError === false ? setTimeout(() => setNotice(undefined), SHOWN_MS) : undefined;
    return () => clearTimeout(timer);
  }, [notice]);
  const dismiss = button("Dismiss", () => setNotice(undefined));
  return h(
    "div",
    { class: "notices" },
    h("div", { role: "status" }, notice && !notice.isError && h("p", null, notice.words)),
    notice?.isError && h("p", { role: "alert", class: "bad" }, h("span", null, notice.words), dismiss),
  );
}
