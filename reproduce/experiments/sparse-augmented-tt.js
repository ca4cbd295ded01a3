import { lowRankWeight, restructure, sparseTtWeight } from 'einloom/nn';
import { llamaExperiment, NEEDS_LLAMA } from '../llama.js';

export const title = 'Sparse-augmented tensor trains in a trained Llama';
export const needs = NEEDS_LLAMA;

/** The share of each linear weight's size that is kept, as in the paper's comparison with SVD. */
const SHARE = 0.6;
const SEQUENCES = 96;

/** Each gives the structure for a layer, and has the rate that its search starts from. */
const variantsOf = (ratio) => ({
  'TT + 2:4': { structureOf: () => sparseTtWeight({ ratio, mask: '2:4' }), rate: 0.003 },
  'TT + unstructured': {
    structureOf: ({ name }) => sparseTtWeight({ ratio, density: /\.w[qk]$/.test(name) ? 0.1 : 0.05 }),
    rate: 0.003,
  },
  TT: { structureOf: () => sparseTtWeight({ ratio, density: 0 }), rate: 0.003 },
  SVD: { structureOf: () => lowRankWeight({ ratio }), rate: 0.003 },
});

export async function run(context) {
  const { model: dense, comparison, tune, protocol } = await llamaExperiment(context, { sequences: SEQUENCES });
  await comparison.addControls(() => dense, { train: tune, rate: 0.00003 });
  // The made-up model's weights are too small to hold any cores beside a 2:4 mask at the usual share.
  const share = context.quick ? 0.75 : SHARE;
  const linear = dense.layers.filter(({ kind }) => kind === 'dense');
  const variants = Object.entries(variantsOf(1 / share));
  for (const [name, { structureOf, rate }] of context.quick ? variants.slice(0, 1) : variants) {
    const start = await restructure(dense, Object.fromEntries(linear.map((layer) => [layer.name, structureOf(layer)])));
    await comparison.add(name, (trial) => tune(start, trial), { rate });
  }
  const sizes = `Each compressed weight keeps at most ${share} of its values; the counts include the sparse positions.`;
  return { rows: comparison.rows, notes: [protocol, sizes] };
}
