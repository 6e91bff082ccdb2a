// Types that read jobs' names and data from the signatures of a handlers module. None of them looks at what a handler
// returns: that may depend on a `job.enqueue` in the same module, and the compiler would go round in a circle.

/** With `void` as its result, the compiler compares a function to this without working out what the function returns. */
type Handler<Data = never> = (data: Data, ...rest: never[]) => void;

/** What is known without a handlers module: any name, any data. */
export interface AnyHandlers {
  default: (data: unknown) => unknown;
}

type ExportedName<Handlers> = Exclude<
  { [Name in keyof Handlers & string]: Handlers[Name] extends Handler ? Name : never }[keyof Handlers & string],
  "setup" | "teardown" | "default"
>;

/** The exported functions but `setup` and `teardown`, and any name if there is a default export. */
export type JobName<Handlers> = ExportedName<Handlers> | (Handlers extends { default: Handler } ? string & {} : never);

export type HandlerOf<Handlers, Name> =
  Name extends ExportedName<Handlers> ? Handlers[Name] : Handlers extends { default: infer Rest } ? Rest : never;

/** A producer sends what the handler's schema takes in, which may be less than the handler is given. */
type DataOf<F> = F extends { schema: { _zod: { input: infer Input } } }
  ? Input
  : F extends Handler<infer Data>
    ? Data
    : never;

/** The arguments that follow a job's name. */
export type DataAndOptions<Handlers, Name, Options, Data = DataOf<HandlerOf<Handlers, Name>>> = undefined extends Data
  ? [data?: Data, options?: Options]
  : [data: Data, options?: Options];

type WithData<Data> = undefined extends Data ? { data?: Data } : { data: Data };

/** A job as one object. */
export type RequestFor<Handlers, Name, Options> = Name extends string
  ? Options & { name: Name } & WithData<DataOf<HandlerOf<Handlers, Name>>>
  : never;
