import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { test } from "node:test";
import { statementsOf } from "../../src/store/sqlite/database/sql.ts";

/** A database that behaves as in Node 22.18: a value that is given by position never reaches a numbered parameter. */
function refusingNumbered(database) {
  return {
    function: (name, body) => database.function(name, body),
    prepare(text) {
      const statement = database.prepare(text);
      const numbered = new Set(text.match(/\?\d+/g));
      const call =
        (method) =>
        (...args) => {
          const named = args[0]?.constructor === Object ? args.shift() : {};
          const values = [];
          while (args.length > 0 || numbered.size > 0) {
            const name = `?${values.length + 1}`;
            if (!numbered.has(name)) values.push(args.shift());
            else if (name in named) values.push(named[name]);
            else throw new Error("column index out of range");
            if (args.length === 0 && ![...numbered].some((each) => Number(each.slice(1)) > values.length)) break;
          }
          return statement[method](...values);
        };
      return {
        all: call("all"),
        get: call("get"),
        run: call("run"),
        setReturnArrays: (on) => statement.setReturnArrays(on),
      };
    },
  };
}

test("numbered parameters get their values where the runtime binds them only by name", () => {
  const database = new DatabaseSync(":memory:");
  database.exec("CREATE TABLE t (a, b)");
  const sql = statementsOf(refusingNumbered(database));
  assert.equal(sql.run("INSERT INTO t VALUES (?2, ?1)", "x", null), 1);
  assert.deepEqual(sql.rows("SELECT a, b, ?3, ?1, ?3 FROM t", 1, "unused", 3), [[null, "x", 3, 1, 3]]);
  assert.deepEqual(sql.row("SELECT ?, ?", 1, 2), [1, 2]);
  database.close();
});
