import type { DatabaseSync, SQLInputValue, StatementSync } from "node:sqlite";

export type Sql = ReturnType<typeof statementsOf>;

/**
 * Runs statements on one connection, and prepares each once. Rows are tuples, whose types the schema vouches for.
 *
 * Busy statements say `OR FAIL`: any error rolls the whole transaction back, so they need no journal of their own. SQLite
 * keeps one all the same for a statement that calls a function.
 */
export function statementsOf(database: DatabaseSync) {
  const statements = new Map<string, StatementSync>();
  const version = String(database.prepare("SELECT sqlite_version() AS v").get()?.v);
  // `octet_length` reads a size without loading the value, but the SQLite of macOS 13 is too old for it.
  const sizeOf = /^3\.([0-3]\d|4[0-2])\./.test(version) ? "length(" : "octet_length(";

  const bindsByPosition = canBindNumberedByPosition(database);

  let rowValues: ReadonlyMap<unknown, SQLInputValue> | undefined;
  database.function("value_for", (seq) => rowValues?.get(seq) ?? null);

  function prepare(text: string): StatementSync {
    let statement = statements.get(text);
    if (!statement) {
      statement = database.prepare(planOnce(text.replaceAll("octet_length(", sizeOf)));
      statement.setReturnArrays(true);
      statements.set(text, statement);
    }
    return statement;
  }

  function rows<Row extends unknown[]>(text: string, ...values: SQLInputValue[]): Row[] {
    const statement = prepare(text);
    const found: unknown[] = bindsByPosition ? statement.all(...values) : statement.all(...byName(text, values));
    return found as Row[];
  }

  function execute(text: string, values: SQLInputValue[]) {
    const statement = prepare(text);
    return bindsByPosition ? statement.run(...values) : statement.run(...byName(text, values));
  }

  return {
    rows,
    row: <Row extends unknown[]>(text: string, ...values: SQLInputValue[]) => rows<Row>(text, ...values).at(0),
    /** The first column of the first row, unless it is null. */
    number: (text: string, ...values: SQLInputValue[]) => rows<[number | null]>(text, ...values)[0]?.[0] ?? undefined,
    /** Returns how many rows it changed. */
    run: (text: string, ...values: SQLInputValue[]) => Number(execute(text, values).changes),
    /** Returns the new row's number. */
    insert: (text: string, ...values: SQLInputValue[]) => Number(execute(text, values).lastInsertRowid),
    /**
     * While `work` runs, `value_for(seq)` in a statement gives that row's entry of `values`. One statement can then give many
     * rows a value each, in about half the time that a statement for each row takes.
     */
    withRowValues(values: ReadonlyMap<number, SQLInputValue>, work: () => void): void {
      rowValues = values;
      try {
        work();
      } finally {
        rowValues = undefined;
      }
    },
  };
}

/** The earlier releases of Node 22 and 24 take `?1` for a named parameter, and refuse a value that is given by position. */
function canBindNumberedByPosition(database: DatabaseSync): boolean {
  try {
    database.prepare("SELECT ?1").get(1);
    return true;
  } catch {
    return false;
  }
}

/** The same values for those releases: the ones that the text has a number for by name, and then the others in order. */
function byName(text: string, values: SQLInputValue[]): [Record<string, SQLInputValue>, ...SQLInputValue[]] {
  const numbered = new Set(text.match(/\?\d+/g));
  const named: Record<string, SQLInputValue> = {};
  const others: SQLInputValue[] = [];
  for (const [index, value] of values.entries()) {
    if (numbered.has(`?${index + 1}`)) named[`?${index + 1}`] = value;
    else others.push(value);
  }
  return [named, ...others];
}

/**
 * SQLite plans a statement again whenever a value is bound to a bare limit, or to a comparison on a table that has
 * a partial index. That costs ten times the query itself, and hiding the parameter in an expression prevents it.
 */
function planOnce(text: string): string {
  return text.replace(/([=<>]) \?/g, "$1 +?").replace(/LIMIT \?\d*/g, "$& + 0");
}

/** Reads a JSON string. Most have no escape, and cutting off the quotes is then much quicker than parsing. */
export function parseText(json: string): string {
  return json.includes("\\") ? JSON.parse(json) : json.slice(1, -1);
}
