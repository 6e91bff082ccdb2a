import assert from "node:assert/strict";
import { test } from "node:test";
import {
  AllowAll,
  configure,
  currentScope,
  DispatchError,
  DropAll,
  enqueue,
  enqueueWith,
  NoScopeError,
  resetConfiguration,
  Scope,
  ScopeStateError,
  scope,
  scoped,
} from "../../src/airlock/index.ts";
import { email, firstArgs, recorder } from "./support.ts";

test("returning calls the tasks in order, each awaited, and resolves to the function's value", async () => {
  const log = [];
  const slow = async (n) => {
    log.push(`start ${n}`);
    await new Promise(setImmediate);
    log.push(`end ${n}`);
  };
  const value = await scope(async () => {
    enqueue(slow, 1);
    await new Promise(setImmediate);
    enqueue(slow, 2);
    assert.deepEqual(log, []);
    return "done";
  });
  assert.equal(value, "done");
  assert.deepEqual(log, ["start 1", "end 1", "start 2", "end 2"]);
});

test("throwing discards and rethrows the same value, even undefined", async () => {
  for (const thrown of [new Error("no"), undefined]) {
    const { sent, executor } = recorder();
    const s = new Scope({ executor });
    const outcome = await s
      .run(() => {
        enqueue(email, 1);
        throw thrown;
      })
      .catch((error) => ({ error }));
    assert.deepEqual(outcome, { error: thrown });
    assert.deepEqual([sent, s.state, firstArgs(s.intents)], [[], "discarded", [1]]);
  }
});

test("an intent has a name, task, args and options, and outlives being dropped", async () => {
  const s = await scope(
    (s) => {
      enqueueWith({ priority: 2 }, email, { id: 1 });
      return s;
    },
    { policy: new DropAll() },
  );
  assert.deepEqual(s.intents, [{ name: "email", task: email, args: [{ id: 1 }], options: { priority: 2 } }]);
  assert.ok(Object.isFrozen(s.intents[0]));
});

test("enqueue outside a scope throws", () => {
  assert.equal(currentScope(), undefined);
  assert.throws(() => enqueue(email, 1), NoScopeError);
});

test("a forgotten promise cannot enqueue after its scope has ended", async () => {
  const ended = Promise.withResolvers();
  let forgotten = null;
  await scope(() => {
    forgotten = ended.promise.then(() => enqueue(email, 1));
  });
  ended.resolve();
  await assert.rejects(forgotten, { name: "ScopeStateError", message: /email.*already flushed/ });
});

test("a scope ends once", async () => {
  const { sent, executor } = recorder();
  const s = new Scope({ executor });
  s.enter(() => enqueue(email, 1));
  const first = s.flush();
  await assert.rejects(s.flush(), ScopeStateError);
  assert.deepEqual(firstArgs(await first), [1]);
  assert.throws(() => s.discard(), ScopeStateError);
  assert.throws(() => s.enqueue(email, 2), ScopeStateError);
  await assert.rejects(
    s.run(() => {}),
    ScopeStateError,
  );
  assert.deepEqual(sent, [1]);
});

test("a manual flush or discard inside the function stands", async () => {
  const { sent, executor } = recorder();
  await scope(
    async (s) => {
      enqueue(email, 1);
      await s.flush();
      assert.deepEqual(sent, [1]);
    },
    { executor },
  );
  await scope(
    (s) => {
      enqueue(email, 2);
      assert.deepEqual(firstArgs(s.discard()), [2]);
    },
    { executor },
  );
  assert.deepEqual(sent, [1]);
});

test("a failed dispatch does not stop the rest, and every failure is reported", async () => {
  const sent = [];
  const task = async (n) => {
    if (n % 2 === 0) throw new Error(`boom ${n}`);
    sent.push(n);
  };
  const error = await scope(() => {
    for (const n of [1, 2, 3, 4, 5]) enqueue(task, n);
  }).catch((error) => error);
  assert.ok(error instanceof DispatchError);
  assert.equal(error.message, "2 of 5 dispatches failed: task (boom 2), task (boom 4)");
  assert.equal(error.cause.message, "boom 2");
  assert.deepEqual(firstArgs(error.failures.map((failure) => failure.intent)), [2, 4]);
  assert.deepEqual(sent, [1, 3, 5]);
});

test("a task runs outside every scope, and may open its own", async () => {
  const { sent, executor } = recorder();
  await scope(() => enqueue(() => scope(() => enqueue(email, 1), { executor })));
  assert.deepEqual(sent, [1]);
  const error = await scope(() => enqueue(() => enqueue(email, 2))).catch((error) => error);
  assert.equal(error.cause.name, "NoScopeError");
});

test("scoped keeps the name, this and arguments, and gives each call its own scope", async () => {
  const { sent, executor } = recorder();
  const shop = {
    base: 10,
    order: scoped(
      function order(n) {
        enqueue(email, this.base + n);
        return currentScope();
      },
      { executor },
    ),
  };
  assert.notEqual(await shop.order(1), await shop.order(2));
  assert.deepEqual([shop.order.name, sent], ["order", [11, 12]]);
});

test("configure sets defaults key by key, a scope's own options beat them, and reset clears them", async () => {
  const [configured, own] = [recorder(), recorder()];
  try {
    configure({ executor: configured.executor });
    await scope(() => enqueue(email, 1));
    configure({ policy: new DropAll() });
    await scope(() => enqueue(email, 2));
    await scope(() => enqueue(email, 3), { policy: new AllowAll() });
    await scope(() => enqueue(email, 4), { policy: new AllowAll(), executor: own.executor });
  } finally {
    resetConfiguration();
  }
  await scope(() => enqueue((n) => own.sent.push(n), 5));
  assert.deepEqual(
    [configured.sent, own.sent],
    [
      [1, 3],
      [4, 5],
    ],
  );
});

test("a subclass reorders, or waits for a commit, in dispatchAll", async () => {
  const [commit, reached] = [Promise.withResolvers(), Promise.withResolvers()];
  class AfterCommit extends Scope {
    async dispatchAll(intents) {
      reached.resolve();
      await commit.promise;
      await super.dispatchAll(intents.toReversed());
    }
  }
  const { sent, executor } = recorder();
  const running = new AfterCommit({ executor }).run(() => {
    enqueue(email, 1);
    enqueue(email, 2);
  });
  await reached.promise;
  assert.deepEqual(sent, []);
  commit.resolve();
  await running;
  assert.deepEqual(sent, [2, 1]);
});

test("a subclass's dispatchAll is called with no intents too", async () => {
  const calls = [];
  class Committing extends Scope {
    async dispatchAll(intents) {
      calls.push(intents);
    }
  }
  await new Committing().run(() => {});
  assert.deepEqual(calls, [[]]);
});

test("shouldFlush can flush after an error, and neither that error nor the flush's is lost", async () => {
  class Always extends Scope {
    shouldFlush() {
      return true;
    }
  }
  const work = () => {
    enqueue(email, 1);
    throw new Error("work");
  };
  const { sent, executor } = recorder();
  await assert.rejects(new Always({ executor }).run(work), /work/);
  assert.deepEqual(sent, [1]);
  const both = await new Always({ executor: () => Promise.reject("down") }).run(work).catch((error) => error);
  assert.deepEqual(
    both.errors.map((error) => error.message),
    ["work", "1 of 1 dispatches failed: email (down)"],
  );
});

test("wrong arguments are named", async () => {
  assert.throws(() => new Scope({ policy: DropAll }), /new DropAll\(\)/);
  assert.throws(() => configure({ policy: [new DropAll()] }), /CompositePolicy/);
  assert.throws(() => configure({ executor: {} }), /executor must be a function/);
  await assert.rejects(
    scope(() => {}, { policy: null }),
    /policy must be an object/,
  );
  await assert.rejects(
    scope(() => enqueue("email")),
    /jobTask/,
  );
  await assert.rejects(
    scope(() => enqueueWith(email, email)),
    /options object first/,
  );
});
