// What `toJson` in json.ts, and then `JSON.parse`, make of a value, as a type. A type cannot tell NaN or an invalid Date,
// which arrive as null, from other numbers and Dates, nor a class's getters, which are left out, from its fields.

/** The type of a value after it has travelled as JSON. A `Date` is a string, and `undefined` on its own is null. */
export type AfterJson<Value> = unknown extends Value ? Value : Written<Replaced<Value>, null>;

type Json = string | number | boolean | null | readonly Json[] | { readonly [key: string]: Json };

type Callable = ((...args: never[]) => unknown) | (abstract new (...args: never[]) => unknown);

/** JSON leaves these out of an object, and writes null for them anywhere else. */
// biome-ignore lint/suspicious/noConfusingVoidType: it is the result of a handler that returns nothing
type Unwritten = undefined | void | symbol | Callable;

/** These keep their contents where JSON does not look. */
type Opaque =
  ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> | RegExp | Promise<unknown> | ArrayBufferLike | DataView;

type Replaced<Value> = Value extends { toJSON(...args: never[]): infer Replacement } ? Replacement : Value;

/** `Nothing` stands for what is not written. A BigInt cannot be written at all, so nothing arrives. */
type Written<Value, Nothing> = unknown extends Value
  ? Value
  : Value extends Json
    ? Value
    : Value extends Unwritten
      ? Nothing
      : Value extends bigint
        ? never
        : WrittenObject<Value>;

type WrittenObject<Value> = Value extends readonly unknown[]
  ? WrittenList<Value>
  : Value extends Opaque
    ? Record<never, never>
    : Value extends ArrayBufferView
      ? Record<string, number>
      : keyof Error extends keyof Value
        ? WrittenFields<string extends keyof Value ? Value : Omit<Value, keyof Error>>
        : WrittenFields<Value>;

/** A tuple keeps its places. Any other list is written as `Item[]`, which lets a type refer to itself. */
type WrittenList<List extends readonly unknown[]> = List[number][] extends List
  ? AfterJson<List[number]>[]
  : { [Index in keyof List]: AfterJson<List[Index]> };

type WrittenFields<Fields> = Flat<
  { [Key in keyof Fields as Presence<Fields, Key> extends "always" ? Key : never]: WrittenField<Fields[Key]> } & {
    [Key in keyof Fields as Presence<Fields, Key> extends "sometimes" ? Key : never]?: WrittenField<Fields[Key]>;
  }
>;

type WrittenField<Value> = Written<Replaced<Value>, never>;

/** Whether a field is written. The keys of a record count as always, since its type promises no key anyway. */
type Presence<Fields, Key extends keyof Fields, Value = Replaced<Fields[Key]>> = Key extends symbol
  ? "never"
  : unknown extends Value
    ? "always"
    : [Value] extends [Unwritten]
      ? "never"
      : [Extract<Value, Unwritten>] extends [never]
        ? "always"
        : string extends Key
          ? "always"
          : "sometimes";

/** Makes one object type of an intersection, which reads better in an editor. */
type Flat<Fields> = { [Key in keyof Fields]: Fields[Key] } & {};
