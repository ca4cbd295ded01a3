import { trainedRankPruning } from 'einloom/compress';
import { lowRank } from 'einloom/decompose';
import { factorizedWeight, restructure } from 'einloom/nn';
import { classifierOptions, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { LAYERS, narrowCnn, ranksIn, rowOf } from '../trained-ranks.js';

export const title = 'Trained rank pruning against truncation afterwards';
export const needs = NEEDS_IMAGES;

const [EPOCHS, ENERGY, NUCLEAR] = [4, 0.95, 0.003];
/** The axes of a kernel that go to the first of its two layers. */
const FIRST_AXES = { channel: [0, 1, 2], spatial: [1, 2] };

async function truncated(model, format, ranks) {
  const structures = {};
  for (const [at, name] of LAYERS.entries()) {
    const weight = model.weight(name);
    const axis = weight.shape.length > 2 ? FIRST_AXES[format] : 0;
    structures[name] = factorizedWeight(await lowRank(weight, { axis, rank: ranks[at] }));
  }
  return restructure(model, structures);
}

export async function run(context) {
  const { dense, tuning, test } = await narrowCnn(context);
  const training = { epochs: context.quick ? 2 : EPOCHS, seed: context.seed };
  const longer = await trainClassifier('Training on', dense, tuning, training);
  const rows = [await rowOf('dense', { model: longer }, test)];
  for (const format of context.quick ? ['spatial'] : ['channel', 'spatial']) {
    const add = async (name, result) => rows.push(await rowOf(`${format}: ${name}`, result, test));
    const pruned = (nuclearPenalty) =>
      trainedRankPruning(dense, tuning, {
        ...classifierOptions(`Pruning ${format}-wise`, tuning, training),
        layers: LAYERS,
        format,
        energy: ENERGY,
        nuclearPenalty,
      });
    await add('TRP', await pruned(0));
    const { model, report } = await pruned(NUCLEAR);
    await add('TRP, nuclear term', { model, report });
    const cut = await truncated(longer, format, ranksIn(report));
    await add('truncated afterwards', { model: cut, report });
    await add('truncated, retrained', { model: await trainClassifier('Retraining', cut, tuning, training), report });
  }
  const protocol = `A network trained for one epoch goes on for ${EPOCHS} on other images, dense or under TRP`;
  return {
    rows,
    notes: [
      `${protocol} with an energy of ${ENERGY} and a nuclear penalty of 0 or ${NUCLEAR}.`,
      `The dense result is truncated to the ranks that the nuclear term found, and then retrained for ${EPOCHS} more.`,
    ],
  };
}
