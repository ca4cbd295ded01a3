import { slice } from 'einloom';
import { frequentTokens, lowRankWeight, restructure, sparseTtWeight } from 'einloom/nn';
import { loadLlama, NEEDS_LLAMA, perplexityOf, trainLanguageModel } from '../llama.js';
import { latencyOf } from '../measure.js';

export const title = 'Sparse-augmented tensor trains in a trained Llama';
export const needs = NEEDS_LLAMA;

/** The share of each linear weight's size that is kept, as in the paper's comparison with SVD. */
const SHARE = 0.6;
const [SEQUENCES, BATCH] = [128, 2];

const first = ({ tokens, labels }, stop) => ({ tokens: slice(tokens, { stop }), labels: slice(labels, { stop }) });

function variantsOf({ layers }, train, share) {
  const ratio = 1 / share;
  const linear = (structureOf) =>
    Object.fromEntries(layers.filter(({ kind }) => kind === 'dense').map((layer) => [layer.name, structureOf(layer)]));
  const halved = linear(() => sparseTtWeight({ ratio, mask: '2:4' }));
  const rows = frequentTokens(train.tokens, layers.find(({ name }) => name === 'tok_embeddings').inputs / 4);
  return {
    SVD: linear(({ inputs, outputs }) =>
      lowRankWeight({ rank: Math.floor((share * inputs * outputs) / (inputs + outputs)) }),
    ),
    TT: linear(() => sparseTtWeight({ ratio, density: 0 })),
    'TT + unstructured': linear(({ name }) => sparseTtWeight({ ratio, density: /\.w[qk]$/.test(name) ? 0.1 : 0.05 })),
    'TT + 2:4': halved,
    'TT + 2:4, embedding TT + rows': { ...halved, tok_embeddings: sparseTtWeight({ ratio, rows }) },
  };
}

export async function run({ seed, ...source }) {
  const { model: dense, test, ...data } = await loadLlama(source);
  const train = first(data.train, SEQUENCES);
  const rowOf = async (name, model, untuned) => ({
    model: name,
    'before tuning': untuned,
    perplexity: await perplexityOf(model, test),
    parameters: model.count().parameters,
    bytes: model.count().bytes,
    'ms, batch 1': await latencyOf(model, test),
  });
  const rows = [await rowOf('dense', dense)];
  // The made-up model's weights are too small to hold any cores beside a 2:4 mask at that share.
  const share = source.quick ? 0.75 : SHARE;
  const variants = Object.entries(variantsOf(dense, data.train, share));
  for (const [name, structures] of source.quick ? variants.slice(-1) : variants) {
    const projected = await restructure(dense, structures, { seed });
    const tuned = await trainLanguageModel(name, projected, train, { batchSize: BATCH, learningRate: 0.003, seed });
    rows.push(await rowOf(name, tuned, await perplexityOf(projected, test)));
  }
  const notes = [
    `Each compressed weight keeps at most ${share} of its values; bytes include the sparse indices.`,
    `Tuning is one pass over ${train.tokens.shape[0]} sequences, and perplexity is on ${test.tokens.shape[0]} others.`,
  ];
  return { rows, notes };
}
