import { h } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { call, statusOf } from "./api.js";
import { nowMs } from "./clock.js";
import { ClusterPage } from "./cluster-page.js";
import { isInTrouble, troubleFirst } from "./health.js";
import { Notices } from "./notices.js";
import { empty, queueHash } from "./parts.js";
import { usePoll } from "./poll.js";
import { QueueList } from "./queue-list.js";
import { QueuePage } from "./queue-page.js";
import { TokenDialog } from "./token-dialog.js";
import { CLUSTER_HASH, connectionOf, TopBar } from "./top-bar.js";

/** @import { ClusterView } from "../../../src/model/status.ts" */
/** @import { QueueView } from "../../../src/model/views.ts" */

/** @typedef {{queues: QueueView[], cluster: ClusterView, atMs: number}} Snapshot */

export function App() {
  const { value: snapshot, error } = usePoll("all", 1000, loadSnapshot);
  const connection = connectionOf(snapshot, error);
  const isLocked = statusOf(error) === 401;
  const [isAsking, setAsking] = useState(false);
  useEffect(() => {
    if (isLocked) setAsking(true);
  }, [isLocked]);

  const hash = useHash();
  const queues = snapshot?.queues ?? [];
  // With none chosen, the queue that most needed a look at the start stays: the page never changes by itself.
  const first = useRef(/** @type {string | undefined} */ (undefined));
  first.current ??= queues[0]?.name;
  const named = hash.startsWith(queueHash("")) ? hash.slice(queueHash("").length) : first.current;
  const selected = hash === CLUSTER_HASH ? undefined : named;

  const troubled = queues.filter(isInTrouble).length;
  const warning = connection.advice ? connection.label : troubled > 0 && `${troubled} in trouble`;
  const title = [warning, selected, "millrace"].filter(Boolean).join(" · ");
  useEffect(() => {
    document.title = title;
  }, [title]);

  return [
    h(TopBar, { snapshot, connection, isLocked, askForToken: () => setAsking(true) }),
    snapshot &&
      h(
        "div",
        { class: `body ${hash ? "chosen" : ""} ${error === undefined ? "" : "stale"}` },
        h(QueueList, { queues, selected }),
        h(
          "main",
          null,
          h("a", { class: "back", href: "#" }, "← All queues"),
          page(snapshot, selected, connection.tone === "ok"),
        ),
      ),
    isAsking && h(TokenDialog, { onClose: () => setAsking(false) }),
    h(Notices, null),
  ];
}

/** @returns {Promise<Snapshot>} */
async function loadSnapshot() {
  /** @type {[{queues: QueueView[]}, ClusterView]} */
  const [{ queues }, cluster] = await Promise.all([call("GET", "queues"), call("GET", "cluster")]);
  return { queues: troubleFirst(queues), cluster, atMs: nowMs() };
}

/** @param {Snapshot} snapshot @param {string | undefined} name @param {boolean} isLive */
function page({ queues, cluster }, name, isLive) {
  if (name === undefined) return h(ClusterPage, { queues, cluster });
  const queue = queues.find((each) => each.name === name) ?? queues.find(({ sources }) => sources.includes(name));
  return queue ? h(QueuePage, { key: queue.name, queue, isLive }) : empty(`There is no queue named “${name}”.`);
}

function useHash() {
  const [hash, setHash] = useState(location.hash);
  useLayoutEffect(() => {
    const follow = () => {
      setHash(location.hash);
      document.querySelector("main")?.scrollTo(0, 0);
    };
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return hash;
}
