import { flip, slice, sub } from 'einloom';
import { singularValues } from 'einloom/linalg';
import {
  freezeExceptAdapters,
  hiraWeight,
  loraWeight,
  mergeAdapters,
  restructure,
  teraWeight,
  veraWeight,
} from 'einloom/nn';
import { loadLlama, NEEDS_LLAMA, perplexityOf, trainLanguageModel } from '../llama.js';
import { latencyOf } from '../measure.js';

export const title = 'Adapters that teach a Llama to read its stories backwards';
export const needs = NEEDS_LLAMA;

const BATCH = 2;
const [TRAINING, TRIAL, TEST] = [192, 24, 64];

/** Each has four rates to try. Scales of frozen factors need larger ones than entries of a matrix. */
const METHODS = {
  dense: { rates: [0.003, 0.01, 0.03, 0.1] },
  'LoRA, rank 1': { weight: loraWeight({ rank: 1 }), rates: [0.01, 0.03, 0.1, 0.3] },
  'HiRA, rank 1': { weight: hiraWeight({ rank: 1 }), rates: [0.03, 0.1, 0.3, 1] },
  'VeRA, rank 30': { weight: veraWeight({ rank: 30 }), rates: [0.03, 0.1, 0.3, 1] },
  TeRA: { weight: teraWeight(), rates: [0.03, 0.1, 0.3, 1] },
};

const first = ({ tokens, labels }, stop) => ({ tokens: slice(tokens, { stop }), labels: slice(labels, { stop }) });
const backwards = ({ tokens, labels }) => ({ tokens: flip(labels, { axis: 1 }), labels: flip(tokens, { axis: 1 }) });

async function prepared(model, layers, weight, seed) {
  if (weight)
    return freezeExceptAdapters(
      await restructure(model, Object.fromEntries(layers.map((name) => [name, weight])), { seed }),
    );
  return model.with({
    frozen: Object.keys(model.parameters).filter((name) => !layers.some((layer) => name === `${layer}.weight`)),
  });
}

/** By the loss over the second half of a short trial, in which each batch is new. */
async function bestRate(name, model, data, rates, seed) {
  const scores = [];
  for (const learningRate of rates) {
    let score = 0;
    const onProgress = ({ done, total, loss }) => {
      if (2 * done > total) score += loss;
    };
    await trainLanguageModel(name, model, first(data, TRIAL), { learningRate, batchSize: BATCH, seed, onProgress });
    scores.push(score);
  }
  return rates[scores.indexOf(Math.min(...scores))];
}

function rankOf(update) {
  const { data } = singularValues(update);
  return data.filter((value) => value > 1e-4 * data[0]).length;
}

export async function run({ seed, ...source }) {
  const { model, ...data } = await loadLlama(source);
  const [train, test] = [first(data.train, TRAINING), first(data.test, TEST)].map(backwards);
  const layers = model.layers.map(({ name }) => name).filter((name) => /\.w[qv]$/.test(name));
  const milliseconds = await latencyOf(model, test);
  const rows = [
    { model: 'not tuned', perplexity: await perplexityOf(model, test), parameters: 0, 'ms, batch 1': milliseconds },
  ];
  for (const [name, { weight, rates }] of Object.entries(METHODS)) {
    const start = await prepared(model, layers, weight, seed);
    const learningRate = source.quick ? rates[0] : await bestRate(name, start, train, rates, seed);
    const merged = await mergeAdapters(
      await trainLanguageModel(name, start, train, { learningRate, batchSize: BATCH, seed }),
    );
    rows.push({
      model: name,
      perplexity: await perplexityOf(merged, test),
      parameters: start.count().parameters,
      'ms, batch 1': milliseconds,
      'rank of update': rankOf(sub(merged.weight(layers[0]), model.weight(layers[0]))),
      rate: learningRate,
    });
  }
  const notes = [
    `The query and value layers train for one pass over ${train.tokens.shape[0]} reversed sequences; ${test.tokens.shape[0]} others are the test.`,
    `Each rate is the best of four on ${TRIAL} training sequences. The parameters are those that train, and the rank is the first query layer's.`,
    'Merged, all are the same program, so it is timed once.',
  ];
  return { rows, notes };
}
