import { tensorialNetwork } from 'einloom/compress';
import {
  cpConvWeight,
  lowRankWeight,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  ttConvWeight,
  tuckerConvWeight,
} from 'einloom/nn';
import { cnnExperiment } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';

export const title = 'Low-rank and reshaped layers, learned without labels';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 6400;
/** Sequential learning has one epoch for each layer, and end-to-end learning as many for all. */
const LAYERS = ['conv2', 'conv3', 'hidden'];
const EPOCHS = { sequential: 1, endToEnd: LAYERS.length };
const SWEEPS = { maxIterations: 40 };

/** Without reshaping, a matrix has only the SVD. */
const unreshaped = (conv, ratio) => ({ conv, dense: lowRankWeight({ ratio }) });

/** For each family, the weight that makes a layer so many times smaller. */
const FAMILIES = {
  CP: (ratio) => unreshaped(cpConvWeight({ ratio, ...SWEEPS }), ratio),
  Tucker: (ratio) => unreshaped(tuckerConvWeight({ ratio, ...SWEEPS }), ratio),
  TT: (ratio) => unreshaped(ttConvWeight({ ratio }), ratio),
  mCP: (ratio) => reshapedCpWeight({ ratio, ...SWEEPS }),
  mTK: (ratio) => reshapedTuckerWeight({ ratio, ...SWEEPS }),
  mTT: (ratio) => reshapedTtWeight({ ratio }),
};

const VARIANTS = [...Object.keys(FAMILIES).map((family) => [family, 5]), ['TT', 20], ['mTT', 20]];

export async function run(context) {
  const experiment = await cnnExperiment(context, { tuning: EXAMPLES, epochs: EPOCHS.endToEnd });
  const { comparison, dense, tuning, tuningOptions } = experiment;
  for (const [family, ratio] of context.quick ? VARIANTS.slice(-1) : VARIANTS) {
    for (const [learning, epochs] of Object.entries(EPOCHS)) {
      const name = `${family}, ${ratio}x, ${learning}`;
      const rival = async (trial) => {
        const { loss: _, ...training } = tuningOptions(name, { ...trial, epochs });
        const options = { ...training, weight: FAMILIES[family](ratio), layers: LAYERS, learning };
        return tensorialNetwork(await dense(trial), { x: tuning.x }, options);
      };
      await comparison.add(name, rival, { rate: 0.003 });
    }
  }
  return { rows: comparison.rows, notes: [experiment.protocol, 'Of those, only the dense control sees the labels.'] };
}
