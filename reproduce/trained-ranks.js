/** What the experiments on learning ranks in training share. */
import { lowRank } from 'einloom/decompose';
import { factorizedWeight, restructure } from 'einloom/nn';

/** The first and the last layer stay whole. */
export const LAYERS = ['conv2', 'conv3', 'hidden'];

/** The axes of a kernel that go to the first of its two layers. */
const FIRST_AXES = { channel: [0, 1, 2], spatial: [1, 2] };

/** A method's result, with its ranks as a column. */
export const withRanks = ({ model, report }) => ({
  model,
  report,
  ranks: report.layers.map(({ ranks }) => ranks[0]).join(' '),
});

/** The model with each weight cut by its SVD, to the rank that it has in a method's report. */
export async function truncatedLike({ report }, model, format = 'channel') {
  const structures = {};
  for (const { name, ranks } of report.layers.filter((layer) => layer.format !== 'dense')) {
    const weight = model.weight(name);
    const axis = weight.shape.length > 2 ? FIRST_AXES[format] : 0;
    structures[name] = factorizedWeight(await lowRank(weight, { axis, rank: ranks[0] }));
  }
  return restructure(model, structures);
}
