// The fleet against a real API server and controller manager, always with no more than the example's Role.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, it } from "node:test";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { openKubernetesFleet } from "../../src/fleets/kubernetes/fleet.ts";
import { DELETION_COST } from "../../src/fleets/kubernetes/objects.ts";
import { openFleet } from "../../src/fleets/open.ts";
import { VirtualClock } from "../../src/testing/virtual-clock.ts";
import { systemClock } from "../../src/util/clock.ts";
import { silentLogger } from "../../src/util/log.ts";
import { findCurrentNode, folder, needs, ROOT, until } from "../support/basics.ts";
import { controlPlaneOfSuite, exampleManifests, KUBERNETES } from "../support/kubernetes/control-plane.ts";
import { startNode } from "../support/kubernetes/node.ts";
import { atEnd } from "../support/manager.ts";
import { describeFleet } from "./conformance.ts";

describe("on Kubernetes", KUBERNETES, () => {
  const plane = controlPlaneOfSuite();

  describeFleet("kubernetes", {}, async (t) => {
    const namespace = await plane.newNamespace();
    await namespace.deploy();
    const node = startNode(t, namespace);
    let { token } = namespace.fleet;
    return {
      open: () => openFleet({ ...namespace.fleet, token: () => token }),
      running: () => node.running().length,
      cutOff() {
        token = "revoked";
      },
    };
  });

  async function begin(t, { clock = systemClock, container = {}, ...nodeOptions } = {}) {
    const namespace = await plane.newNamespace();
    await namespace.deploy(container);
    const node = startNode(t, namespace, nodeOptions);
    const warnings = [];
    const open = async (config = {}) => {
      const log = { ...silentLogger, warn: (message) => warnings.push(message) };
      const fleet = await openFleet({ ...namespace.fleet, ...config }, { clock, log });
      atEnd(t, () => fleet.close());
      return fleet;
    };
    const fleet = await open();
    const countWhen = (matches) => until(() => fleet.count().then((counted) => matches(counted) && counted));
    const settleAt = async (workers, seen = undefined) => {
      await fleet.resize(workers, seen);
      await countWhen(({ ready, starting, retiring }) => ready === workers && starting + retiring === 0);
      return (await namespace.pods()).map(({ metadata }) => metadata.name).sort();
    };
    const trouble = async () => (await countWhen(({ troubles }) => troubles.length > 0)).troubles[0];
    const scaleAs = (who, replicas) =>
      namespace.call("PATCH", "apps/v1", `deployments/millrace/scale?fieldManager=${who}`, { spec: { replicas } });
    return { namespace, node, open, fleet, warnings, countWhen, settleAt, trouble, scaleAs };
  }

  it("removes idle pods before busy ones, and writes to no pod that stays", async (t) => {
    const { namespace, node, settleAt } = await begin(t);
    // Left to itself, the controller would remove the newest pod first.
    const [oldest] = await settleAt(1);
    await settleAt(6);
    const others = node.running().filter((name) => name !== oldest);
    const seenWith = (busy) =>
      node.running().map((hostname) => ({ hostname, runningJobs: busy.includes(hostname) ? 1 : 0 }));
    const busy = [others[1], others[3], others[4]].sort();
    assert.deepEqual(await settleAt(3, seenWith(busy)), busy);
    for (const { metadata } of await namespace.pods()) assert.equal(metadata.annotations?.[DELETION_COST], undefined);
    assert.deepEqual(await settleAt(1, seenWith([busy[1]])), [busy[1]]);
  });

  it("shrinks without marks, and says so, when it may not write to pods", async (t) => {
    const { namespace, fleet, warnings, settleAt } = await begin(t);
    const { rules } = exampleManifests("role.yaml").find(({ kind }) => kind === "Role");
    rules.at(-1).verbs = ["list"];
    await namespace.call("PATCH", "rbac.authorization.k8s.io/v1", "roles/millrace", { rules });
    const [finding] = await until(() => fleet.check().then((findings) => findings.length > 0 && findings));
    assert.match(finding.cause, /may not patch pods, so a busy pod may be removed before an idle one/);
    const [busy] = await settleAt(3);
    assert.equal((await settleAt(1, [{ hostname: busy, runningJobs: 1 }])).length, 1);
    assert.equal(warnings.length, 1);
    assert.match(warnings[0], /idle pods could not be marked.*403/);
  });

  it("times a start-up from its request, and a later fleet starts from the pods' own record", async (t) => {
    const clock = new VirtualClock(Date.now());
    const { namespace, node, open, fleet, countWhen } = await begin(t, { clock, isReady: () => false });
    assert.equal(fleet.assumedStartupSeconds, 45);
    await fleet.resize(1);
    await clock.advance(20);
    await until(() => node.running().length === 1);
    assert.equal((await fleet.count()).starting, 1);
    await clock.advance(13);
    const [{ metadata }] = await namespace.pods();
    const lastTransitionTime = new Date(Date.parse(metadata.creationTimestamp) + 31_000).toISOString();
    await node.setStatus(metadata.name, {
      phase: "Running",
      conditions: [{ type: "Ready", status: "True", lastTransitionTime }],
    });
    await until(
      async () => (await namespace.call("GET", "apps/v1", "deployments/millrace")).status.readyReplicas === 1,
    );
    assert.deepEqual((await countWhen(({ ready }) => ready === 1)).startupsSeconds, [33]);
    const later = await open();
    assert.deepEqual((await later.count()).startupsSeconds, []);
    assert.equal(later.assumedStartupSeconds, 31);
  });

  it("counts a pod that is finishing its job as retiring, and no pod of another Deployment", async (t) => {
    const container = { command: ["sh", "-c", "trap '' TERM; echo up; read line"] };
    const isReady = (_name, output) => output.includes("up");
    const { namespace, node, fleet, countWhen, settleAt } = await begin(t, { container, isReady });
    const [name] = await settleAt(1);
    await namespace.deploy(container, "millrace-canary");
    await namespace.call("PATCH", "apps/v1", "deployments/millrace-canary/scale", { spec: { replicas: 1 } });
    await until(() => node.running().length === 2);
    await fleet.resize(0);
    await until(() => node.processes.get(name).isSignalled);
    assert.deepEqual(await fleet.count(), { starting: 0, ready: 0, retiring: 1, startupsSeconds: [], troubles: [] });
    node.processes.get(name).child.stdin.end();
    await countWhen(({ retiring }) => retiring === 0);
  });

  it("keeps its count through a rollout, and can be resized in the middle of one", async (t) => {
    const { namespace, node, fleet, settleAt } = await begin(t);
    const old = await settleAt(3);
    node.isReady = () => false;
    const template = { metadata: { annotations: { release: "2" } } };
    await namespace.call("PATCH", "apps/v1", "deployments/millrace", { spec: { template } });
    await until(() => node.running().length === 4);
    assert.deepEqual(await fleet.count(), { starting: 0, ready: 3, retiring: 0, startupsSeconds: [], troubles: [] });

    await fleet.resize(
      2,
      old.map((hostname, index) => ({ hostname, runningJobs: index === 1 ? 0 : 1 })),
    );
    await until(() => !node.running().includes(old[1]));
    assert.ok(node.running().includes(old[0]) && node.running().includes(old[2]));
    node.isReady = () => true;
    await until(async () => {
      const { starting, ready, troubles } = await fleet.count();
      assert.deepEqual([starting + ready, troubles], [2, []]);
      return ready === 2 && !node.running().some((name) => old.includes(name));
    });
  });

  it("says why pods cannot be scheduled, until they are", async (t) => {
    const refusal = "0/3 nodes are available: 3 Insufficient cpu.";
    const { node, fleet, countWhen } = await begin(t, { refusal });
    await fleet.resize(2);
    const { starting, troubles } = await countWhen(({ troubles }) => troubles[0]?.cause.startsWith("2 pods"));
    assert.deepEqual([starting, troubles[0].kind], [2, "unschedulable"]);
    assert.match(
      troubles[0].cause,
      /Deployment test-\d+\/millrace cannot be scheduled: 0\/3 nodes .* Insufficient cpu$/,
    );
    assert.equal((await fleet.check())[0].cause, troubles[0].cause);
    node.refusal = undefined;
    assert.deepEqual((await countWhen(({ ready }) => ready === 2)).troubles, []);
  });

  it("says when a quota keeps pods from being created", async (t) => {
    const { namespace, fleet, trouble } = await begin(t);
    await namespace.create({
      apiVersion: "v1",
      kind: "ResourceQuota",
      metadata: { name: "few" },
      spec: { hard: { pods: "1" } },
    });
    await until(async () => (await namespace.call("GET", "v1", "resourcequotas/few")).status.used);
    await fleet.resize(2);
    const { kind, cause } = await trouble();
    assert.equal(kind, "unschedulable");
    assert.match(cause, /cannot be created: .*exceeded quota: few/);
  });

  it("says when a pod keeps crashing", async (t) => {
    const { node, fleet, trouble } = await begin(t, { isReady: () => false });
    await fleet.resize(1);
    const name = await until(() => node.running()[0]);
    const state = { waiting: { reason: "CrashLoopBackOff", message: "back-off 40s restarting failed container" } };
    await node.setStatus(name, { containerStatuses: [{ name: "worker", image: "local", restartCount: 3, state }] });
    const { kind, cause, advice } = await trouble();
    assert.equal(kind, "crash-loop");
    assert.match(cause, /^1 pod of .* cannot start \(CrashLoopBackOff\): back-off 40s/);
    assert.match(advice, new RegExp(`logs ${name} -c worker --previous`));
  });

  it("names a person's tool that changes the replicas, and forgets it later", async (t) => {
    const clock = new VirtualClock(Date.now());
    const { fleet, trouble, scaleAs } = await begin(t, { clock });
    await fleet.resize(1);
    await scaleAs("kubectl", 3);
    const { kind, cause } = await trouble();
    assert.equal(kind, "changed-by-others");
    assert.match(cause, /^"kubectl" changed the Deployment test-\d+\/millrace from 1 to 3 replicas$/);
    await scaleAs("kubectl", 0);
    assert.match((await trouble()).cause, /from 3 to 0 replicas$/);
    await clock.advance(361);
    assert.ok((await fleet.count()).troubles.every((each) => each.kind !== kind));
  });

  it("names a HorizontalPodAutoscaler that sizes the same Deployment", async (t) => {
    const { namespace, open, fleet, trouble } = await begin(t);
    await fleet.resize(1);
    const scaleTargetRef = { apiVersion: "apps/v1", kind: "Deployment", name: "millrace" };
    const spec = { scaleTargetRef, minReplicas: 2, maxReplicas: 5 };
    await namespace.create({
      apiVersion: "autoscaling/v1",
      kind: "HorizontalPodAutoscaler",
      metadata: { name: "old" },
      spec,
    });
    assert.match((await trouble()).cause, /^a HorizontalPodAutoscaler changed .* from 1 to 2 replicas$/);
    assert.match((await fleet.check())[0].cause, /^a HorizontalPodAutoscaler was the last to resize/);
    const byAdmin = await open({ token: plane.adminToken });
    assert.match((await byAdmin.check())[0].cause, /^the HorizontalPodAutoscaler old also sizes/);
  });

  it("tells the doctor each missing permission, a wrong name and a wrong token", async (t) => {
    const { namespace, open } = await begin(t);
    const causesWith = async (config) => (await (await open(config)).check()).map(({ cause }) => cause);
    const lacking = await causesWith({ token: await namespace.tokenOf("default") });
    assert.deepEqual(
      lacking.map((cause) => /may not (.*), so/.exec(cause)[1]),
      ["get deployments", "list pods", "patch deployments/scale", "patch pods"],
    );
    assert.match(
      (await causesWith({ token: plane.adminToken, deployment: "typo" }))[0],
      /404: deployments.apps "typo" not found/,
    );
    assert.match((await causesWith({ token: "expired" }))[0], /answered 401: Unauthorized; give the fleet a token/);
  });

  it("inside a pod, finds the server and reads its token afresh", async (t) => {
    const { namespace } = await begin(t);
    const { url, token, caFile } = namespace.fleet;
    const files = { token: "old", namespace: namespace.fleet.namespace, "ca.crt": readFileSync(caFile) };
    const serviceAccountFolder = folder(files);
    const environment = { KUBERNETES_SERVICE_HOST: "127.0.0.1", KUBERNETES_SERVICE_PORT: new URL(url).port };
    const options = { clock: systemClock, log: silentLogger };
    const fleet = openKubernetesFleet({ deployment: "millrace" }, options, { environment, serviceAccountFolder });
    atEnd(t, () => fleet.close());
    await assert.rejects(fleet.count(), /answered 401/);
    writeFileSync(join(serviceAccountFolder, "token"), `${token}\n`);
    await fleet.resize(1);
    assert.equal(await namespace.replicas(), 1);
  });

  it("works from Deno and from Node", needs("deno", "current-node"), async (t) => {
    const { namespace } = await begin(t);
    const script = `
      import { openFleet } from ${JSON.stringify(pathToFileURL(join(ROOT, "src/fleets/open.ts")))};
      const fleet = await openFleet(${JSON.stringify(namespace.fleet)});
      const { starting, ready } = await fleet.count();
      await fleet.resize(starting + ready + 1);
      console.log(JSON.stringify(await fleet.check()));
      await fleet.close();`;
    const file = join(folder({ "resize.mjs": script }), "resize.mjs");
    for (const [program, ...flags] of [
      ["deno", "run", "-A", "--no-check", "--config", "deno.json"],
      [findCurrentNode()],
    ]) {
      const { stdout } = await promisify(execFile)(program, [...flags, file], { cwd: ROOT });
      assert.equal(stdout, "[]\n");
    }
    assert.equal(await namespace.replicas(), 2);
  });

  it("accepts the examples' manifests, and the docs show the Role that these tests use", async () => {
    const namespace = await plane.newNamespace();
    for (const object of ["kubernetes.yaml", "to-zero.yaml"].flatMap(exampleManifests))
      await namespace.create(object, "dryRun=All");
    const role = readFileSync(join(ROOT, "examples/deploy/role.yaml"), "utf8").match(/^rules:\n(?: {2}-.*\n)+/m)[0];
    assert.ok(readFileSync(join(ROOT, "docs/guides/kubernetes.md"), "utf8").includes(`\`\`\`yaml\n${role}\`\`\``));
  });
});
