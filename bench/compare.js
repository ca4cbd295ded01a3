/** Runs jobs on every engine, checks that the engines agree, and reports their speeds. */
import { mapValues } from './data.js';
import { measure } from './measure.js';
import { measurePeaks } from './peak.js';
import { printReport, ratiosOf, summarize } from './report.js';

/**
 * One computation, in a form for each kind of engine. An engine whose form is missing sits the job out.
 * @typedef {object} Job
 * @property {string} name
 * @property {string} group Jobs of a group share a geometric mean.
 * @property {number} flops
 * @property {string[]} [without] Engines that sit it out.
 * @property {Record<string, (data: Float32Array) => Float32Array>} [convert] By engine: brings a result to one layout.
 * @property {object} [details] Copied into the JSON report.
 * @property {(engine: string) => { inputs: object, constants: object }} tensors By name. Constants are bound once.
 * @property {(einloom: object, tensors: object) => object} [einloom] Traces the named outputs.
 * @property {(jax: object, tensors: object) => object} [jax] The same in jax-js.
 * @property {{ expr: string, operands: string[], path: number[][] }} [numpy] One call of `numpy.einsum`.
 * @property {{ nodes: object[], outputs: string[] } | Uint8Array} [graph] ONNX operators (see `onnx.js`), or a file.
 */

/** Relative to the largest value. It allows for f32 sums in another order, and for cancellation in a scalar result. */
const TOLERANCE = 1e-3;
/** For all jobs together, so that a suite takes about as long however many it has. */
const SECONDS_PER_ENGINE = 24;

function relativeError(actual, expected) {
  if (actual?.constructor !== expected.constructor || actual.length !== expected.length) return Infinity;
  let [error, scale] = [0, Number.MIN_VALUE];
  for (let at = 0; at < expected.length; at++) {
    error = Math.max(error, Math.abs(actual[at] - expected[at]));
    scale = Math.max(scale, Math.abs(expected[at]));
  }
  return error / scale;
}

/** Every engine is held against the last, which is a peer whenever one ran. */
export function disagreements(results) {
  const [judge, expected] = Object.entries(results).at(-1) ?? [];
  return Object.entries(results).flatMap(([engine, actual]) =>
    Object.keys(expected).flatMap((output) => {
      const error = relativeError(actual[output], expected[output]);
      return error <= TOLERANCE ? [] : [`${engine} and ${judge} differ in '${output}' by ${error.toPrecision(2)}`];
    }),
  );
}

async function loadEngines(engines) {
  const [loaded, skipped] = [[], {}];
  for (const engine of engines) {
    const reason = await engine.whyUnavailable?.();
    if (reason) skipped[engine.name] = reason;
    else loaded.push({ ...engine, prepare: await engine.load() });
  }
  return { loaded, skipped };
}

async function runJob(job, engines, budget) {
  const [kernels, results, problems] = [{}, {}, []];
  for (const { name, prepare } of engines.filter((engine) => job[engine.form] && !job.without?.includes(engine.name))) {
    try {
      const kernel = await prepare(job, job.tensors(name));
      results[name] = mapValues(await kernel.run(), job.convert?.[name] ?? ((data) => data));
      kernels[name] = kernel;
    } catch (error) {
      problems.push(`${name} failed: ${error.message ?? error}`);
    }
  }
  problems.push(...disagreements(results));
  const runs = mapValues(kernels, ({ run, sample }) => (sample ? { sample } : run));
  const seconds = Object.keys(runs).length > 0 ? await measure(job.name, runs, budget) : {};
  for (const kernel of Object.values(kernels)) await kernel.dispose();
  const gflops = mapValues(seconds, (time) => job.flops / time / 1e9);
  return { name: job.name, group: job.group, ...job.details, flops: job.flops, seconds, gflops, problems };
}

/** @param {Job[]} jobs */
export async function compare(jobs, { engines, select, quick }) {
  const selected = select(jobs);
  const { loaded, skipped } = await loadEngines(engines);
  const [peak] = await measurePeaks({ quick });
  const budget = quick
    ? { seconds: 0.1, rounds: 1 }
    : { seconds: Math.min(2, SECONDS_PER_ENGINE / jobs.length), rounds: 2 };
  const rows = [];
  for (const job of selected) {
    const row = await runJob(job, loaded, budget);
    rows.push({ ...row, ...ratiosOf(row.gflops, loaded, peak) });
  }
  const failed = rows.some((row) => row.problems.length > 0);
  const report = { failed, engines: loaded.map(({ name }) => name), skipped, peak, rows, ...summarize(rows) };
  printReport(report);
  return report;
}
