/**
 * The automatic search, which gives each weight a precision, and factors where those do better than fewer bits.
 *
 * 1. With data, measure how much the outputs depend on each weight (`steps/sensitivity.ts`).
 * 2. Gather offers (`search.ts`), and take the best that fit (`budget.ts`).
 * 3. Fit and round the factors. If rounding alone fits too, run both, and keep the nearer.
 * 4. With data, train the result towards the original (`steps/distill.ts`).
 */

import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkCount, checkOptions } from '../../../base/options.js';
import { describeValue } from '../../../base/tensor.js';
import { METHODS } from '../../../decompose/regrouping/form.js';
import { BITS } from '../../../decompose/rounding.js';
import { asData, type ReadonlyData } from '../../../nn/batches.js';
import { nodeAt } from '../../../nn/graph.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../../../runtime/eager.js';
import { checkExamples, checkModel, checkNumber, checkRatio } from '../../steps/checks.js';
import type { CalibrationReport } from '../../steps/distill.js';
import { batchSizeOf, splitExamples } from '../../steps/fidelity.js';
import { type Compressed, compressed } from '../../steps/report.js';
import { describeSkipped, SELECTION_OPTIONS, type SelectionOptions, selectLayers } from '../../steps/selection.js';
import { modelMedium } from './medium.js';
import { describeChoice, Search, type SearchOptions } from './run.js';

/** The options of `compressModel`. Give `ratio`, `speedup` or `maxError`, or several. */
export interface CompressModelOptions extends SearchOptions, SelectionOptions, BackendOptions {}

export const SEARCH_OPTIONS = [
  ...['ratio', 'speedup', 'maxError', 'bits', 'method', 'epochs', 'seed', 'onProgress', 'signal'],
  ...SELECTION_OPTIONS,
  ...BACKEND_OPTIONS,
];

export function checkSearchOptions({
  ratio,
  speedup,
  maxError,
  bits,
  epochs,
  seed,
}: Omit<SearchOptions, 'method'>): void {
  if ((ratio ?? speedup ?? maxError) === undefined)
    throw new EinloomError('argument', 'Compressing needs a goal: `ratio`, `speedup` or `maxError`.');
  checkRatio(ratio);
  checkRatio(speedup, 'speedup');
  checkNumber(maxError, 'maxError', 'above 0 and below 1', (error) => error > 0 && error < 1);
  checkCount(epochs, 0, 'epochs');
  checkCount(seed, 0, 'seed');
  if (bits !== undefined && !BITS.includes(bits))
    throw new EinloomError('argument', `\`bits\` must be 32, 16, 8, 6 or 4, but is ${describeValue(bits)}.`);
}

function obstacleIn({ layers }: Model): (layer: Layer) => string | undefined {
  return (layer) => {
    const owner = layers.find(({ parameters }) => parameters.some((name) => layer.parameters.includes(name)));
    if (owner && owner !== layer) return `its weight is that of '${owner.name}'`;
    return layer.structure === 'dense' ? undefined : `it is already ${layer.structure}`;
  };
}

/** The inputs that go straight into a convolution. */
function imagesOf({ layers, contents: { program } }: Model): Map<string, number[]> {
  const convolved = layers.flatMap((layer) => (layer.kind === 'conv' ? nodeAt(program, layer, 'input') : []));
  const inputs = program.inputs.filter((node) => convolved.includes(node));
  return new Map(inputs.map(({ name, shape }) => [name, [...shape.keys()].slice(1, -1)]));
}

/**
 * Makes a model smaller or faster, by choosing for each layer how many bits to keep, and whether to factorize it.
 * `einloom compress` does the same to a file.
 *
 * @param model Any model. Layers that already have a structure stay as they are.
 * @param data Unlabeled examples of the model's inputs, to weigh errors by and to distill on, or `undefined`.
 * @param options The goal. `ratio` counts the bytes of all parameters.
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 64 }) }), {
 *   inputs: { x: [dim('n', 32), 64] },
 * });
 * const { model: small, report } = await compressModel(model, undefined, { ratio: 4 });
 */
export async function compressModel<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  data: ReadonlyData | undefined,
  options: CompressModelOptions,
): Promise<Compressed<Input, Output> & { calibration?: CalibrationReport }> {
  if (namesBackend(options)) return onBackend(options, (rest) => compressModel(model, data, rest));
  checkOptions(options, SEARCH_OPTIONS, 'compressModel');
  checkSearchOptions(options);
  checkChoice(options.method, METHODS, 'method');
  checkModel('compressModel', model);
  const examples = data && asData(data);
  if (examples) checkExamples('compressModel', model, examples);
  const needy = (['maxError', 'epochs'] as const).find((name) => !examples && options[name] !== undefined);
  if (needy) throw new EinloomError('argument', `compressModel needs data for \`${needy}\`.`);
  const { chosen, skipped } = selectLayers('compressModel', model, options, obstacleIn(model));
  const inputs = examples && Object.fromEntries(model.inputs.map((name) => [name, examples[name]]));
  const parts = inputs && splitExamples(inputs, batchSizeOf(model, inputs), options.seed ?? 0);
  const medium = modelMedium(model, chosen, describeSkipped(skipped));
  const found = await new Search(model, medium, { parts, images: imagesOf(model) }, options).run();
  const treated = chosen.map(({ name }, at) => ({ name, ...describeChoice(medium.weights[at], found.offers[at]) }));
  const result = compressed(model, found.model as Model<Input, Output>, {
    method: options.method ?? 'search',
    treated,
    skipped,
  });
  return { ...result, calibration: found.calibration };
}
