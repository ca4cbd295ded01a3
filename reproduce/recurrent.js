/** An LSTM language model of width 128, on the token ids that were sampled from the Llama. */
import { dim, reshape } from 'einloom';
import { createModel, DivergedError } from 'einloom/nn';
import { loadTokens, perplexityOf, trainLanguageModel } from './llama.js';

const STEPS = 32;
const TRAINING = { epochs: 1, batchSize: 16, learningRate: 0.01 };

/** Shorter sequences give more steps of the optimizer for the same work. */
const cut = ({ tokens, labels }) => ({ tokens: reshape(tokens, [-1, STEPS]), labels: reshape(labels, [-1, STEPS]) });

/** A batch has far more tokens than the layer has inputs, so forming the weight is quicker than a fast product for each. */
const formed = (structure) => ({
  name: structure.name,
  create: (scope, layer) => ({ whole: structure.create(scope, layer).whole }),
});

function createLanguageModel(weights, { vocabulary, width, seed }) {
  const layers = ({ tokens }, net) => {
    const x = net.embedding('embedding', tokens, { tokens: vocabulary, outputs: width });
    const { sequence } = net.lstmSequence('lstm', x, { outputs: width, ...weights });
    return { logits: net.dense('next', sequence, { outputs: vocabulary }) };
  };
  return createModel(layers, {
    inputs: { tokens: { shape: [dim('n', TRAINING.batchSize), STEPS], dtype: 'i32' } },
    seed,
  });
}

const parametersOf = (model, layers) =>
  model.layers
    .filter(({ name }) => layers.includes(name))
    .flatMap(({ parameters }) => parameters.filter((name) => !model.frozen.includes(name)))
    .reduce((total, name) => total + model.parameters[name].data.length, 0);

/** Trains a model for each entry of `cases`, which holds options of `net.lstmSequence`, and counts these layers' weights. */
export async function compareWeights(cases, counted, { seed, ...source }) {
  const { train, test, vocabulary } = loadTokens(source);
  const rows = [];
  for (const [name, structures] of Object.entries(cases)) {
    const weights = Object.fromEntries(Object.entries(structures).map(([option, each]) => [option, formed(each)]));
    const fresh = createLanguageModel(weights, { vocabulary, width: source.quick ? 32 : 128, seed });
    const model = await trainLanguageModel(name, fresh, cut(train), { ...TRAINING, seed }).catch((error) => {
      if (!(error instanceof DivergedError)) throw error;
    });
    const perplexity = model ? await perplexityOf(model, cut(test)) : 'diverged';
    rows.push({ model: name, perplexity, parameters: parametersOf(fresh, counted) });
  }
  const notes = [
    `Each model trains with Adam for one pass over ${train.tokens.data.length} tokens, in sequences of ${STEPS}.`,
    `The parameters are those of ${counted.join(' and ')}.`,
  ];
  return { rows, notes };
}
