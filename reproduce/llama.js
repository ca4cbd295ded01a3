/** The trained stories260k Llama, and the usual way to train and score a language model. */
import { abs, add, dim, EinloomError, einsum, max, mul, randomUniform, silu, slice, sub, transpose } from 'einloom';
import { readNpz, readSafetensors } from 'einloom/io';
import { createModel, crossEntropy, predict } from 'einloom/nn';
import { readData } from './files.js';
import { trainClassifier } from './images.js';

const [WEIGHTS, SAMPLES] = ['stories260k.safetensors', 'stories260k-samples.npz'];
export const NEEDS_LLAMA = `${WEIGHTS} and ${SAMPLES}`;
export const NEEDS_TOKENS = SAMPLES;

const LENGTH = 128;
const TOLERANCE = 1e-3;
const STORIES = { vocabulary: 512, width: 64, hidden: 172, blocks: 5, heads: 8, keyHeads: 4 };
const TINY = { vocabulary: 64, width: 16, hidden: 24, blocks: 2, heads: 2, keyHeads: 1 };

/** The names of a block's layers and norms, here and in the file. */
const STORED_NAMES = {
  'attention.query.weight': 'attention.wq',
  'attention.key.weight': 'attention.wk',
  'attention.value.weight': 'attention.wv',
  'attention.output.weight': 'attention.wo',
  'gate.weight': 'feed_forward.w1',
  'down.weight': 'feed_forward.w2',
  'up.weight': 'feed_forward.w3',
  'attentionNorm.scale': 'attention_norm',
  'feedForwardNorm.scale': 'ffn_norm',
};

function block(net, x, { width, hidden, heads, keyHeads }) {
  const attention = { heads, keyHeads, causal: true, rotary: 10000, bias: false };
  const mixed = add(x, net.attention('attention', net.rmsNorm('attentionNorm', x), attention));
  const normal = net.rmsNorm('feedForwardNorm', mixed);
  const [gate, up] = ['gate', 'up'].map((name) => net.dense(name, normal, { outputs: hidden, bias: false }));
  return add(mixed, net.dense('down', mul(silu(gate), up), { outputs: width, bias: false }));
}

function createLlama(sizes) {
  const network = ({ tokens }, net) => {
    let x = net.embedding('embedding', tokens, { tokens: sizes.vocabulary, outputs: sizes.width, std: 0.1 });
    for (let at = 0; at < sizes.blocks; at++) x = block(net.at(`block${at}`), x, sizes);
    return { logits: einsum('btd,vd->btv', net.rmsNorm('norm', x), net.weight('embedding')) };
  };
  return createModel(network, { inputs: { tokens: { shape: [dim('n', 8), LENGTH], dtype: 'i32' } } });
}

function readParameters(folder) {
  const { tensors } = readSafetensors(readData(folder, WEIGHTS), { name: WEIGHTS });
  const stored = (name) => entryOf(tensors, `${name}.weight`, WEIGHTS);
  const parameters = { 'embedding.weight': stored('tok_embeddings'), 'norm.scale': stored('norm') };
  for (let at = 0; at < STORIES.blocks; at++) {
    for (const [ours, theirs] of Object.entries(STORED_NAMES))
      parameters[`block${at}.${ours}`] = transpose(stored(`layers.${at}.${theirs}`));
  }
  return parameters;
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
      shifted(randomUniform([count, LENGTH + 1], { seed, high: TINY.vocabulary, dtype: 'i32' }));
    return { train: madeUp(16, 1), test: madeUp(8, 2), vocabulary: TINY.vocabulary };
  }
  const samples = readNpz(readData(folder, SAMPLES), { name: SAMPLES });
  const [train, test] = ['train', 'test'].map((name) => shifted(entryOf(samples, name, SAMPLES)));
  return { train, test, vocabulary: STORIES.vocabulary, samples };
}

/**
 * `{ model, train, test }`, the last two with `tokens` and `labels`. The model gives `logits`. Its layers are `embedding`
 * and, for each K, `blockK.attention.query`, `.key`, `.value` and `.output`, and `blockK.gate`, `.up` and `.down`.
 */
export async function loadLlama({ folder, quick }) {
  if (quick) return { model: createLlama(TINY), ...loadTokens({ quick }) };
  const model = createLlama(STORIES).with({ parameters: readParameters(folder) });
  const { train, test, samples } = loadTokens({ folder });
  await checkLogits(model, test, entryOf(samples, 'logits', SAMPLES));
  return { model, train, test };
}

/** As `trainClassifier`, on batches of 8 sequences and at a rate of 0.001 by default. */
export function trainLanguageModel(title, model, data, options = {}) {
  return trainClassifier(title, model, data, { batchSize: 8, learningRate: 0.001, ...options });
}

/** A number, rounded to three decimals. */
export async function perplexityOf(model, data) {
  const { logits } = await predict(model, data, { outputs: ['logits'], batchSize: 8 });
  return Number(Math.exp(crossEntropy(logits, data.labels).data[0]).toFixed(3));
}
