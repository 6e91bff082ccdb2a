import { h, render } from "preact";
import { App } from "./app.js";
import { refresh } from "./poll.js";
import { FILTER_ID } from "./queue-list.js";

addEventListener("online", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
document.addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  document.getElementById(FILTER_ID)?.focus();
});

render(h(App, null), document.getElementById("app") ?? document.body);
