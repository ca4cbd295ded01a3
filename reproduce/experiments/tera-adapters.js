import { flip, sub } from 'einloom';
import { singularValues } from 'einloom/linalg';
import { freezeExceptAdapters, hiraWeight, loraWeight, restructure, teraWeight, veraWeight } from 'einloom/nn';
import { llamaExperiment, NEEDS_LLAMA } from '../llama.js';

export const title = 'Adapters that teach a Llama to read its stories backwards';
export const needs = NEEDS_LLAMA;

const SEQUENCES = 128;

/** Each with the rate that its search starts from. Scales of frozen factors need larger ones than entries of a matrix. */
const METHODS = {
  dense: { rate: 0.01 },
  'LoRA, rank 1': { weight: loraWeight({ rank: 1 }), rate: 0.03 },
  'HiRA, rank 1': { weight: hiraWeight({ rank: 1 }), rate: 0.1 },
  'VeRA, rank 30': { weight: veraWeight({ rank: 30 }), rate: 0.1 },
  TeRA: { weight: teraWeight(), rate: 0.1 },
};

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

function rankOf(update) {
  const { data } = singularValues(update);
  return data.filter((value) => value > 1e-4 * data[0]).length;
}

export async function run(context) {
  const experiment = await llamaExperiment(context, { sequences: SEQUENCES, change: backwards });
  const { model: base, comparison, tune, protocol } = experiment;
  const layers = base.layers.map(({ name }) => name).filter((name) => /\.w[qv]$/.test(name));
  await comparison.add('not tuned', () => ({ model: base, parameters: 0 }));
  for (const [name, { weight, rate }] of Object.entries(METHODS)) {
    const rival = async (trial) => {
      const model = await tune(await prepared(base, layers, weight, trial.seed), trial);
      const trained = Object.entries(model.parameters).filter(([key]) => !model.frozen.includes(key));
      return {
        model,
        parameters: trained.reduce((total, [, { data }]) => total + data.length, 0),
        'rank of update': rankOf(sub(model.weight(layers[0]), base.weight(layers[0]))),
      };
    };
    await comparison.add(name, rival, { rate });
  }
  const counts =
    "The parameters are those that train, in the query and value layers. The rank is the first query layer's.";
  return { rows: comparison.rows, notes: [protocol, counts] };
}
