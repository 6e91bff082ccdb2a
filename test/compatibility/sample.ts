// What a stored sample holds, and how it is read back.
export const SAMPLE_CONFIG = {
  queues: Object.fromEntries(
    ["work", "held"].map((name) => {
      const forever = { seconds: 10 * 365 * 86_400 };
      return [name, { workers: { min: 0 }, jobs: { leaseSeconds: 1, keepCompleted: forever, keepFailed: forever } }];
    }),
  ),
};

/** All that does not depend on when it is read. */
export async function readSample(client) {
  const sample = { events: (await client.events({ limit: 1000 })).events, queues: {} };
  for (const { name, paused, override } of await client.queues()) {
    const { jobs } = await client.listJobs(name, { limit: 1000 });
    const timeless = jobs.map(({ readyAt: _readyAt, state, ...job }) => ({
      ...job,
      state: state === "delayed" ? "waiting" : state,
    }));
    const settings = (await client.getSettings(name)).text;
    sample.queues[name] = { paused, override, settings, jobs: timeless.sort((a, b) => (a.id < b.id ? -1 : 1)) };
  }
  return sample;
}
