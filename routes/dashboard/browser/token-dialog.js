import { h } from "preact";
import { call, hasToken, messageOf, setToken, statusOf } from "./api.js";
import { Dialog, textOf } from "./dialog.js";
import { button, field } from "./parts.js";

/** @param {{onClose: () => void}} props */
export function TokenDialog({ onClose }) {
  const forget = () => {
    setToken(null);
    location.reload();
  };
  return h(
    Dialog,
    { title: "Enter a token", action: "Use token", submit, onClose, extra: hasToken() && button("Sign out", forget) },
    h("p", null, "This server needs a token: the value of server.token or MILLRACE_TOKEN, or one of server.tokens."),
    field("Token", h("input", { name: "token", type: "password", required: true, autocomplete: "current-password" })),
    h("p", { class: "muted" }, "It is kept for this tab only."),
  );
}

/** A token replaces the one in use only once it is known to work. @param {FormData} form */
async function submit(form) {
  const bearer = textOf(form, "token").replace(/^Bearer +/i, "");
  if (!/^[!-~]+$/.test(bearer)) throw new Error("A token is printable ASCII, with no spaces.");
  await call("GET", "cluster", { bearer }).catch((error) => {
    // While the store is down, only a good token gets as far as a 503.
    if (statusOf(error) !== 503) throw new Error(`Not accepted: ${messageOf(error)}`);
  });
  setToken(bearer);
  return true;
}
