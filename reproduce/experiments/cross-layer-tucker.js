import { add, div, mean, slice, square } from 'einloom';
import {
  blockLowRankWeight,
  crossLayerTuckerWeight,
  distillation,
  fitCrossLayerTucker,
  restructure,
  squaredError,
} from 'einloom/nn';
import { loadLlama, NEEDS_LLAMA, perplexityOf, trainLanguageModel } from '../llama.js';
import { latencyOf } from '../measure.js';

export const title = 'Cross-layer Tucker compression of a trained Llama';
export const needs = NEEDS_LLAMA;

const [SEQUENCES, BATCH] = [112, 2];

const part = ({ tokens, labels }, range) => ({ tokens: slice(tokens, range), labels: slice(labels, range) });

/** At a width of 64, these ranks give all the forms about 70,000 weights in place of 226,560. */
function variantsOf(dense, quick, seed) {
  const linear = dense.layers.filter(({ kind }) => kind === 'dense');
  const blockSize = linear[0].inputs;
  const each = (structure) => Object.fromEntries(linear.map(({ name }) => [name, structure]));
  const placed = (structures) => restructure(dense, structures, { project: false, seed });
  const fitted = async (sizes) => placed(await fitCrossLayerTucker(dense, { blockSize, maxIterations: 5, ...sizes }));
  if (quick) return { 'IV-4-8': () => fitted({ bankSize: 4, rank: 8 }) };
  return {
    'II-9, SVD of each block': () => restructure(dense, each(blockLowRankWeight({ rank: 9, blockSize }))),
    'III-32': () => fitted({ rank: 32 }),
    'IV-27-48': () => fitted({ bankSize: 27, rank: 48 }),
    'IV-27-48, random start': () => placed(each(crossLayerTuckerWeight({ bankSize: 27, rank: 48, blockSize }))),
  };
}

/** The losses of the two stages: on the last block's output and attention maps, and then on the logits. */
function lossesFor(teacher) {
  const maps = teacher.activations.findLast((name) => name.endsWith('attention.weights'));
  const hidden = teacher.activations.findLast((name) => name.endsWith('.hidden'));
  // Attention weights are far smaller than hidden states.
  const relativeError = (found, wanted) => div(squaredError(found, wanted), mean(square(wanted)));
  const inner = (values) => {
    const taught = teacher.apply({ tokens: values.tokens }, { outputs: [maps, hidden] });
    return add(relativeError(values[hidden], taught[hidden]), relativeError(values[maps], taught[maps]));
  };
  return [inner, ({ tokens, logits }) => distillation(logits, teacher.apply({ tokens }).logits)];
}

export async function run({ seed, ...source }) {
  const { model: dense, train, test } = await loadLlama(source);
  const count = Math.min(SEQUENCES, train.tokens.shape[0] / 2);
  const rowOf = async (name, model, untuned) => ({
    model: name,
    'before distilling': untuned,
    perplexity: await perplexityOf(model, test),
    parameters: model.count().parameters,
    'ms, batch 1': await latencyOf(model, test),
  });
  const rows = [await rowOf('dense', dense)];
  for (const [name, make] of Object.entries(variantsOf(dense, source.quick, seed))) {
    let model = await make();
    const untuned = await perplexityOf(model, test);
    for (const [stage, loss] of lossesFor(dense).entries()) {
      const text = part(train, { start: stage * count, stop: (stage + 1) * count });
      const options = { loss, batchSize: BATCH, learningRate: 0.005, seed };
      model = await trainLanguageModel(`${name}, stage ${stage + 1}`, model, text, options);
    }
    rows.push(await rowOf(name, model, untuned));
  }
  const notes = [
    `Each stage of distillation is one pass over ${count} sequences, and perplexity is on ${test.tokens.shape[0]} others.`,
    'The embedding and the norms stay dense, and are counted.',
  ];
  return { rows, notes };
}
