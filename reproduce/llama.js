/** The trained stories260k Llama, and the usual way to train and score a language model. */
import { abs, EinloomError, max, randomNormal, randomUniform, slice, sub } from 'einloom';
import { readLlama, readNpz, writeSafetensors } from 'einloom/io';
import { crossEntropy, predict } from 'einloom/nn';
import { Comparison, part, withValidation } from './fair.js';
import { readData } from './files.js';
import { trainClassifier } from './images.js';

const [WEIGHTS, SAMPLES] = ['stories260k.safetensors', 'stories260k-samples.npz'];
export const NEEDS_LLAMA = `${WEIGHTS} and ${SAMPLES}`;
export const NEEDS_TOKENS = SAMPLES;

const LENGTH = 128;
/** How many sequences are set aside for choosing, and how many of the test set are scored. */
const VALIDATION = 16;
const TEST = 64;
const TOLERANCE = 1e-3;
/** The file has Meta's names for its tensors, and no settings. */
const STORIES = { dim: 64, n_layers: 5, n_heads: 8, n_kv_heads: 4, vocab_size: 512 };
const TINY = { dim: 16, n_layers: 1, n_heads: 2, vocab_size: 64 };

function madeUpCheckpoint({ dim, vocab_size }) {
  const block = {
    attention_norm: [dim],
    ffn_norm: [dim],
    ...Object.fromEntries(['wq', 'wk', 'wv', 'wo'].map((name) => [`attention.${name}`, [dim, dim]])),
    ...Object.fromEntries(['w1', 'w2', 'w3'].map((name) => [`feed_forward.${name}`, [dim, dim]])),
  };
  const shapes = [
    ['tok_embeddings', [vocab_size, dim]],
    ['norm', [dim]],
    ...Object.entries(block).map(([name, shape]) => [`layers.0.${name}`, shape]),
  ];
  return writeSafetensors(
    new Map(shapes.map(([name, shape], seed) => [`${name}.weight`, randomNormal(shape, { seed, std: dim ** -0.5 })])),
  );
}

function entryOf(tensors, name, file) {
  if (tensors.has(name)) return tensors.get(name);
  throw new EinloomError('file', `${file} has no tensor '${name}'.`);
}

/** Each token's label is the one after it. */
const shifted = (ids) => ({ tokens: slice(ids, { axis: 1, stop: LENGTH }), labels: slice(ids, { axis: 1, start: 1 }) });

/** `expected` is for the first tokens of the first example. */
async function checkLogits(model, { tokens }, expected) {
  const { logits } = await predict(model, { tokens: slice(tokens, { stop: 1 }) });
  const error = max(abs(sub(slice(logits, { axis: 1, stop: expected.shape[0] }), expected))).data[0];
  if (!(error <= TOLERANCE))
    throw new EinloomError('file', `The logits of ${WEIGHTS} are ${error} away from those in ${SAMPLES}.`);
}

/** `train` and `test`, each with `tokens` and `labels`; the size of the `vocabulary`; and all the file's `samples`. */
export function loadTokens({ folder, quick }) {
  if (quick) {
    const madeUp = (count, seed) =>
      shifted(randomUniform([count, LENGTH + 1], { seed, high: TINY.vocab_size, dtype: 'i32' }));
    return { train: madeUp(16, 1), test: madeUp(8, 2), vocabulary: TINY.vocab_size };
  }
  const samples = readNpz(readData(folder, SAMPLES), { name: SAMPLES });
  const [train, test] = ['train', 'test'].map((name) => shifted(entryOf(samples, name, SAMPLES)));
  return { train, test, vocabulary: STORIES.vocab_size, samples };
}

/** `{ model, train, test }`, the last two with `tokens` and `labels`. */
export async function loadLlama({ folder, quick }) {
  if (quick) return { model: await readLlama(madeUpCheckpoint(TINY), { config: TINY }), ...loadTokens({ quick }) };
  const model = await readLlama(readData(folder, WEIGHTS), { config: STORIES, name: WEIGHTS });
  const { train, test, samples } = loadTokens({ folder });
  await checkLogits(model, test, entryOf(samples, 'logits', SAMPLES));
  return { model, train, test };
}

/** As `trainClassifier`, on batches of 8 sequences and at a rate of 0.001 by default. */
export function trainLanguageModel(title, model, data, options = {}) {
  return trainClassifier(title, model, data, { batchSize: 8, learningRate: 0.001, ...options });
}

/** The metric of a `Comparison` of language models. */
export const PERPLEXITY = {
  name: 'perplexity',
  digits: 2,
  isHigherBetter: false,
  async of(model, data, options) {
    const { logits } = await predict(model, data, { outputs: ['logits'], batchSize: 8, ...options });
    return Math.exp(crossEntropy(logits, data.labels).data[0]);
  },
};

/** A number, rounded to three decimals. */
export const perplexityOf = async (model, data) => Number((await PERPLEXITY.of(model, data)).toFixed(3));

/**
 * The Llama as `model`, a `comparison`, and `tune(model, trial, options)`: one pass over `sequences` of the training data,
 * two at a time. `change` is applied to all the data.
 */
export async function llamaExperiment(context, { sequences, change = (data) => data }) {
  const { model, ...data } = await loadLlama(context);
  const { train, validation } = withValidation(change(data.train), context.quick ? 8 : VALIDATION);
  const test = change(part(data.test, { stop: TEST }));
  const tuning = part(train, { stop: sequences });
  return {
    model,
    tuning,
    comparison: new Comparison(context, { metric: PERPLEXITY, validation, test }),
    tune: (start, trial, options) => trainClassifier('Tuning', start, tuning, { batchSize: 2, ...trial, ...options }),
    protocol: `Tuning is one pass over ${tuning.tokens.shape[0]} sequences; ${validation.tokens.shape[0]} others choose the rate, and ${test.tokens.shape[0]} are the test.`,
  };
}
