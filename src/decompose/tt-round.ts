import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkTensor, describeValue, elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { qr } from '../linalg/index.js';
import { isList } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { div } from '../ops/elementwise.js';
import { transpose } from '../ops/rearrange.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { expressionOf, modesOf, viewed } from './diagram.js';
import { Factorized } from './factorized.js';
import { checkDecomposeOptions, type DecomposeOptions, Meter } from './options.js';
import { requestedRanks } from './ranks.js';
import type { Spectrum, Truncation } from './spectrum.js';
import { finiteValues, floatTypeOf, normOf, restored, summaryOf } from './target.js';
import { type Sweepable, sweep, trainDiagram, truncationsFor } from './tt.js';

type Core = Tensor | StoredTensor;

const asRows = (core: Tensor): Tensor => viewed(core, [core.shape[0], core.data.length / core.shape[0]]);

/**
 * The same train over `scale`, as matrices `[r, n r']`. All but the first have orthonormal rows, and that has norm 1.
 */
function orthogonalized(given: readonly Core[]): { rows: Tensor[]; scale: number } {
  const values = given.map((core, at) => finiteValues('ttRound', core, `core ${at}`));
  const cores = values.map(({ x, peak }) => div(x, peak || 1));
  const rows = cores.map(asRows);
  let scale = values.reduce((product, { peak }) => product * peak, 1);
  for (let at = rows.length - 1; at >= 0; at--) {
    const length = normOf(rows[at]);
    scale *= length;
    rows[at] = div(rows[at], length || 1);
    if (at === 0) break;
    const { q, r } = qr(transpose(rows[at]));
    rows[at] = transpose(q);
    rows[at - 1] = asRows(einsum('...b,cb->...c', cores[at - 1], r));
  }
  return { rows, scale };
}

/** A list of cores is a train if they have 3 axes, and a TT-matrix if they have 4. */
function trainOf(given: Factorized<Core> | readonly (Core | TensorLike)[]): Factorized<Core> {
  if (given instanceof Factorized && (given.format === 'tt' || given.format === 'ttMatrix')) return given;
  if (!isList(given) || given.length === 0) {
    const found = given instanceof Factorized ? `the format '${given.format}'` : describeValue(given);
    throw new EinloomError(
      'argument',
      `ttRound takes a result of tt or ttMatrix, or its cores, but was given ${found}.`,
    );
  }
  const cores = Array.from(given, (core, at) => asTensor(core, `Core ${at}`));
  for (const [at, core] of cores.entries()) checkTensor(core, `Core ${at}`);
  const shapes = cores.map(({ shape }) => shape);
  const order = shapes[0].length;
  const isChain = shapes.every((shape) => shape.length === order) && shapes[0][0] === 1 && shapes.at(-1)?.at(-1) === 1;
  if (!isChain || (order !== 3 && order !== 4)) {
    const needs = 'cores that all have 3 axes or all have 4, with ranks of 1 at both ends';
    throw new EinloomError('shape', `ttRound needs ${needs}, but was given ${shapes.map(formatShape).join(', ')}.`);
  }
  const parts =
    order === 3 ? shapes.map((shape) => [shape[1]]) : [1, 2].map((axis) => shapes.map((shape) => shape[axis]));
  const modes = modesOf(parts);
  const sites = order === 3 ? modes.output : shapes.map((_, at) => modes.output.map((labels) => labels[at]));
  const diagram = trainDiagram(order === 3 ? 'tt' : 'ttMatrix', modes, sites);
  return new Factorized(expressionOf(diagram, parts.map(elementCount)), cores, {}, { format: diagram.format });
}

/**
 * Lowers the ranks of a result of `tt` or `ttMatrix`, or of a list of such cores, without forming the tensor: QR from
 * the right, then truncated SVDs from the left (Oseledets, 2011). `error` and `tolerance` are relative to the train
 * given, with its padding if it has any.
 */
export async function ttRound(
  given: Factorized<Core> | readonly (Core | TensorLike)[],
  options: DecomposeOptions,
): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => ttRound(given, rest));
  checkDecomposeOptions('ttRound', options, []);
  const train = trainOf(given);
  const { rows, scale } = orthogonalized(train.factors);
  const modes = modesOf(train.factors.map(({ shape }) => shape.slice(1, -1)));
  const diagram = trainDiagram(train.format as 'tt' | 'ttMatrix', modes, modes.output);
  const meter = new Meter(2 * diagram.bonds.length, options);
  const source: Sweepable = {
    shape: train.shape,
    first: rows[0],
    advance: (rest, site) => einsum('ab,bc->ac', rest, rows[site]),
    spectra: async () => (await recordedSweep(diagram.bonds.map(() => Infinity))).spectra,
  };
  const recordedSweep = async (truncations: readonly Truncation[]) => {
    const spectra: Spectrum[] = [];
    const recording = truncations.map((truncation) => (spectrum: Spectrum) => {
      spectra.push(spectrum);
      return typeof truncation === 'number' ? Math.min(truncation, spectrum.values.length) : truncation(spectrum);
    });
    return { factors: await sweep(source, diagram, recording, meter), spectra };
  };
  const { factors, spectra } = await recordedSweep(await truncationsFor('ttRound', source, diagram, options));
  await meter.finish();
  // What the cuts leave out is mutually orthogonal, so this is the error itself and not a bound.
  const error = Math.hypot(...spectra.flatMap(({ values }, at) => values.slice(factors[at + 1].shape[0])));
  const fit = { factors, carrier: factors.length - 1 };
  const summary = { ...summaryOf(diagram, fit, requestedRanks('ttRound', diagram, options)), error };
  return new Factorized(train.expression, restored({ scale, dtype: floatTypeOf(train) }, fit), {}, summary);
}
