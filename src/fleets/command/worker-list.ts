import { messageOf } from "../../model/errors.ts";
import type { SeenWorker } from "../../model/observation.ts";
import { processTable } from "../../runtime/process-table.ts";
import type { ProgramExit } from "../../runtime/processes.ts";
import type { Clock } from "../../util/clock.ts";
import { type Logger, quietWarning } from "../../util/log.ts";
import type { Launch } from "./launch.ts";
import { Output } from "./output.ts";
import type { Records, WorkerRecord } from "./records.ts";
import type { System } from "./systems.ts";
import { CommandWorker } from "./worker.ts";

/** A record is written again this often while its worker prints, so the next manager repeats no more of its output than that. */
const SAVE_OUTPUT_MS = 2000;
/** And this often in any case, so that no cleaner of the temporary folder takes it for stale. */
const SAVE_ANYWAY_MS = 3_600_000;

interface WorkerFiles {
  id: string;
  output: Output;
  record: WorkerRecord;
  savedAtMs: number;
}

interface WorkerListOptions {
  clock: Clock;
  log: Logger;
  queue: string;
  system: System | undefined;
  launch: Launch;
  records: Records;
  /** The first process of a worker that this manager started has exited, and all its output has been read. */
  onExit(worker: CommandWorker, exit: ProgramExit): void;
}

/** Which workers exist: it starts and adopts them, keeps their files, and drops each once its last process has gone. */
export class WorkerList {
  /** Starts that the runtime has yet to answer. */
  launching = 0;
  readonly #options: WorkerListOptions;
  readonly #files = new Map<CommandWorker, WorkerFiles>();
  readonly #warn: Logger["warn"];

  constructor(options: WorkerListOptions) {
    this.#options = options;
    this.#warn = quietWarning(options.log, () => options.clock.elapsedMs());
  }

  get workers(): CommandWorker[] {
    return [...this.#files.keys()];
  }

  /** Rejects with the reason when the command cannot be started. */
  async start(): Promise<void> {
    const { records, launch } = this.#options;
    const id = records.reserve();
    let output: Output | undefined;
    this.launching++;
    try {
      output = this.#openOutput(id);
      const fingerprint = launch.fingerprint();
      const { child, identity, exited } = await launch.start(id, output.descriptor);
      child.unref();
      const worker = this.#add(id, { leader: identity, launch: fingerprint, signalled: [] }, output);
      worker.save();
      void exited.then((exit) => this.#onExit(worker, exit));
    } catch (error) {
      this.#removeFiles(id, output);
      throw error;
    } finally {
      this.launching--;
    }
  }

  /** Takes over the workers of managers that have gone. It throws when their records cannot be read. */
  adopt(): CommandWorker[] {
    const { records, launch, clock, log, queue } = this.#options;
    return [...records.adoptOrphans()].map(([id, record]) => {
      const worker = this.#add(id, record, this.#openOutput(id, record.loggedBytes));
      worker.isAdopted = true;
      worker.readyAtMs = clock.elapsedMs();
      worker.isOutdated = record.launch !== launch.fingerprint();
      log.info("took over a worker that an earlier manager left running", { queue, pid: worker.pid });
      return worker;
    });
  }

  /** Brings every worker up to date. It reads the system's whole list of processes. */
  look(seen: SeenWorker[]): void {
    if (this.#files.size === 0) return;
    const groups = Map.groupBy(processTable.all(), ({ groupId }) => groupId);
    // `ps` gives nothing when it fails, and that must not be taken to mean that every worker has exited.
    if (groups.size === 0) throw new Error("the system lists no processes");
    for (const [worker, { id, output, record, savedAtMs }] of this.#files) {
      this.#withFiles(() => output.read());
      const saveAfterMs = output.loggedBytes === record.loggedBytes ? SAVE_ANYWAY_MS : SAVE_OUTPUT_MS;
      if (this.#options.clock.elapsedMs() - savedAtMs >= saveAfterMs) worker.save();
      worker.look(groups.get(worker.pid) ?? [], seen);
      if (worker.isAdopted && !worker.isRunning) worker.noteExit();
      if (!worker.hasExited || worker.processes.length > 0) continue;
      this.#files.delete(worker);
      this.#removeFiles(id, output);
    }
  }

  /** A far cheaper look, at the known processes of the workers that are starting. */
  glance(seen: SeenWorker[]): void {
    for (const [worker, { output }] of this.#files) {
      if (worker.readyAtMs !== undefined || worker.hasExited) continue;
      const pids = new Set([worker.pid, ...worker.processes.map(({ pid }) => pid)]);
      const group = [...pids]
        .flatMap((pid) => processTable.find(pid) ?? [])
        .filter(({ groupId }) => groupId === worker.pid);
      this.#withFiles(() => output.read());
      worker.look(group, seen);
    }
  }

  /** Leaves the workers that still run to the next manager. */
  close(): void {
    for (const [worker, { id, output }] of this.#files) {
      this.#withFiles(() => {
        output.close();
        worker.save();
        this.#options.records.release(id);
      });
    }
    this.#files.clear();
    this.#options.records.removeFolderIfEmpty();
  }

  #add(id: string, record: WorkerRecord, output: Output): CommandWorker {
    const { clock, log, queue, system, records } = this.#options;
    const files = { id, output, record, savedAtMs: clock.elapsedMs() };
    const save = () => {
      files.savedAtMs = clock.elapsedMs();
      record.loggedBytes = output.loggedBytes;
      this.#withFiles(() => records.save(id, record));
    };
    const worker = new CommandWorker(record, { clock, system, save });
    output.onLine = (line) => worker.noteLine(line);
    output.log = (line) => log.info(line, { queue, pid: worker.pid });
    this.#files.set(worker, files);
    return worker;
  }

  #onExit(worker: CommandWorker, exit: ProgramExit): void {
    const files = this.#files.get(worker);
    if (!files) return;
    this.#withFiles(() => files.output.read(true));
    worker.noteExit();
    this.#options.onExit(worker, exit);
  }

  #openOutput(id: string, loggedBytes?: number): Output {
    const { records, clock, launch } = this.#options;
    return new Output(records.outputPath(id), clock, launch.hideSecrets, loggedBytes);
  }

  #removeFiles(id: string, output: Output | undefined): void {
    this.#withFiles(() => {
      output?.close();
      this.#options.records.remove(id);
    });
  }

  /** A full or cleaned temporary folder must not keep the workers from being stopped or counted. */
  #withFiles(work: () => void): void {
    try {
      work();
    } catch (error) {
      this.#warn(`cannot use the workers' files: ${messageOf(error)}`, { queue: this.#options.queue });
    }
  }
}
