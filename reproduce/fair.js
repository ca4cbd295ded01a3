/**
 * Fair comparisons. Every rival in a `Comparison` gets the same seeds, and the same number of tries at a learning rate.
 * The validation data alone chooses among those tries, and only the chosen models meet the test data.
 */
import { cast, slice } from 'einloom';
import { quantize } from 'einloom/decompose';
import { DivergedError } from 'einloom/nn';

const SEEDS = 3;
/** The learning rates to choose from: 0.00001, 0.00003, 0.0001 and so on, up to 30. */
const RATES = [-5, -4, -3, -2, -1, 0, 1].flatMap((power) => [Number(`1e${power}`), Number(`3e${power}`)]);

/** Some examples of a data set: `{ start, stop }`, as for `slice`. */
export const part = (data, range) =>
  Object.fromEntries(Object.entries(data).map(([name, tensor]) => [name, slice(tensor, range)]));

/** `{ train, validation }`: the last `count` examples are set aside for choosing. */
export const withValidation = (data, count) => ({
  train: part(data, { stop: -count }),
  validation: part(data, { start: -count }),
});

/** Calls `make(trial)` once for each seed. It is for what several rivals start from, such as a trained network. */
export function oncePerSeed(make) {
  const made = new Map();
  return ({ seed, backend }) => {
    if (!made.has(seed)) made.set(seed, make({ seed, backend }));
    return made.get(seed);
  };
}

/**
 * Plain rounding of each weight or factor, with a scale for each position along its last axis. Below 8 bits the scales
 * may clip, where that lowers the error. Vectors stay floats.
 * The `model` has the rounded values in f32, and `bytes` is what their integers and scales take.
 */
export function rounded(model, bits = 8) {
  const parameters = {};
  let { bytes } = model.count();
  for (const [name, value] of Object.entries(model.parameters)) {
    if (value.shape.length < 2 || !(value.data instanceof Float32Array)) continue;
    const stored = quantize(value, { bits, axis: -1, method: bits < 8 ? 'leastSquares' : 'minMax' });
    const saved = value.data.byteLength - stored.data.byteLength - stored.scale.data.byteLength;
    if (saved <= 0) continue;
    parameters[name] = cast(stored, 'f32');
    bytes -= saved;
  }
  return { model: model.with({ parameters }), bytes };
}

export const average = (values) => values.reduce((total, value) => total + value, 0) / values.length;

/** The mean and, of several values, their standard deviation: `86.3 ± 0.2`. */
export function meanAndSpread(values, digits) {
  const mean = average(values);
  if (values.length < 2) return mean.toFixed(digits);
  const variance = (average(values.map((value) => (value - mean) ** 2)) * values.length) / (values.length - 1);
  return `${mean.toFixed(digits)} ± ${Math.sqrt(variance).toFixed(digits)}`;
}

/** Counts are averaged over the seeds, and stay whole. Text is the first seed's. */
function summaryOf(values) {
  if (typeof values[0] !== 'number') return values[0];
  return values.every(Number.isInteger) ? Math.round(average(values)) : Number(average(values).toPrecision(3));
}

/** What a rival gives, as `{ model, ...columns }`. It has no model if its training diverged. */
async function attempt(rival, trial) {
  try {
    const result = await rival(trial);
    return 'model' in result ? result : { model: result };
  } catch (error) {
    if (!(error instanceof DivergedError)) throw error;
    return {};
  }
}

/** A table of rivals. An experiment adds them, and returns the `rows`. */
export class Comparison {
  rows = [];

  /**
   * `context` is the experiment's. `metric` is `{ name, digits, isHigherBetter, of(model, data, { backend }) }`.
   */
  constructor({ seed, quick, backend }, { metric, validation, test }) {
    this.seeds = Array.from({ length: quick ? 1 : SEEDS }, (_, at) => seed + at);
    Object.assign(this, { quick, backend, metric, validation, test });
  }

  /**
   * Adds a row. `rival({ seed, backend, learningRate })` gives a model, or `{ model, ...columns }`, of which the table
   * shows numbers and text. A rival that trains needs a `rate`, from which the search starts. This gives each seed's
   * result, as a function of the trial.
   */
  async add(name, rival, { rate } = {}) {
    const run = (seed, learningRate) =>
      attempt(rival, { seed, backend: this.backend, ...(learningRate && { learningRate }) });
    const [first, ...others] = this.seeds;
    const best =
      rate && !this.quick
        ? await this.#bestRate((learningRate) => run(first, learningRate), rate)
        : { rate, result: await run(first, rate) };
    const results = [best.result];
    for (const seed of others) results.push(await run(seed, best.rate));
    const chosen = rate && { rate: `${best.rate}${best.isAtEdge ? '*' : ''}` };
    this.rows.push({ model: name, ...(await this.#columnsOf(results)), ...chosen });
    return ({ seed }) => results[this.seeds.indexOf(seed)];
  }

  /**
   * Adds what any compression must be set against: the `dense(trial)` model that it starts from, that model after
   * `train(model, trial)`, which is the training that the rivals get, and the last of these in plain int8.
   */
  async addControls(dense, { train, rate } = {}) {
    let control = await this.add('dense', dense);
    if (train)
      control = await this.add('dense, trained as long', async (trial) => train(await dense(trial), trial), { rate });
    await this.add('dense, int8', (trial) => rounded(control(trial).model));
    return control;
  }

  /** Three tries: `start`, the rate above it, and one beyond the better of these. If that wins, it gets a star. */
  async #bestRate(run, start) {
    const first = RATES.findIndex((rate) => rate >= start);
    const tryAt = async (offset) => {
      const rate = RATES[first + offset];
      const result = await run(rate);
      return { rate, result, merit: await this.#meritOf(result) };
    };
    const lower = await tryAt(0);
    const upper = await tryAt(1);
    const better = upper.merit > lower.merit ? upper : lower;
    const beyond = await tryAt(better === upper ? 2 : -1);
    return beyond.merit > better.merit ? { ...beyond, isAtEdge: true } : better;
  }

  /** On the validation data; higher is better. */
  async #meritOf({ model }) {
    const score = model ? await this.#scoreOf(model, this.validation) : NaN;
    if (Number.isNaN(score)) return -Infinity;
    return this.metric.isHigherBetter ? score : -score;
  }

  #scoreOf(model, data) {
    return this.metric.of(model, data, { backend: this.backend });
  }

  async #columnsOf(results) {
    const failures = results.filter(({ model }) => !model).length;
    if (failures > 0) return { [this.metric.name]: `${failures} of ${results.length} diverged` };
    const figures = results.map(({ model, ...columns }) => {
      const { parameters, frozen, bytes, multiplyAdds } = model.count();
      return { parameters: parameters + frozen, bytes, 'multiply-adds': multiplyAdds, ...columns };
    });
    const shown = Object.keys(figures[0]).filter((key) => typeof figures[0][key] !== 'object');
    const summaries = shown.map((key) => [key, summaryOf(figures.map((each) => each[key]))]);
    const scores = [];
    for (const { model } of results) scores.push(await this.#scoreOf(model, this.test));
    return { [this.metric.name]: meanAndSpread(scores, this.metric.digits), ...Object.fromEntries(summaries) };
  }
}
