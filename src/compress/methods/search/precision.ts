/** The precisions that a weight or its factors may be stored at, and what each costs in error. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { type Diagram, type Modes, shapesOf, viewed, wholeDiagram, wholeModes } from '../../../decompose/diagram.js';
import { integerTypeFor } from '../../../decompose/grid.js';
import type { Metric } from '../../../decompose/metric.js';
import type { Form, SearchedWeight } from '../../../decompose/regrouping/form.js';
import { channelAxis } from '../../../decompose/regrouping/scales.js';
import type { Bits, Compensation, ErrorWeights, Precision } from '../../../decompose/rounding.js';
import type { Unpacked } from '../../../onnx/export/stored.js';
import { einsum } from '../../../ops/einsum.js';

/** A form at some ranks and a precision. Without a form, the weight stays whole, and the precision has its blocks. */
export interface Choice extends Precision {
  readonly form?: Form;
  readonly ranks: readonly number[];
}

/** About the bytes of the nodes that expand a tensor in a file. One that they would outweigh keeps more bits. */
const NODE_BYTES: Readonly<Record<Bits, number>> = { 32: 0, 16: 30, 8: 70, 6: 380, 4: 280 };
/** The lengths of a block, from the one that is preferred. */
const BLOCK_LENGTHS = [32, 30, 40, 36, 28, 24, 48, 44, 20, 60, 16];
/** The most rows of a weight whose covariance is gathered as one. */
const MAX_JOINED = 1024;
/** Without data, an output with less than this share of the mean energy counts no more than one with it. */
const MIN_ENERGY = 0.01;

/** A scale for each output, for each input, or for each run of either. */
export function blocksOf({ tensor: { shape } }: SearchedWeight): number[][] {
  const [inputs, outputs] = shape.slice(-2);
  const window = shape.slice(0, -2).map(() => 1);
  const [down, across] = [inputs, outputs].map((size) =>
    BLOCK_LENGTHS.find((length) => size > length && size % length === 0),
  );
  return [
    shape.with(-1, 1),
    [...window, 1, outputs],
    ...(down ? [[...window, down, 1]] : []),
    ...(across ? [[...window, 1, across]] : []),
  ];
}

export const diagramOf = ({ tensor }: SearchedWeight, { form }: Choice): Diagram => form ?? wholeDiagram(tensor.shape);

export interface FactorPrecision extends Precision {
  readonly shape: readonly number[];
}

export function precisionsOf(weight: Pick<SearchedWeight, 'tensor' | 'floatBits'>, choice: Choice): FactorPrecision[] {
  const { form, ranks } = choice;
  return (form ? shapesOf(form, ranks) : [weight.tensor.shape]).map((shape, at) => {
    const channel = form && channelAxis(form, at);
    const block = form ? (channel === undefined ? undefined : shape.with(channel, 1)) : choice.block;
    const count = elementCount(shape);
    const scales = block ? count / elementCount(block) : 1;
    const bytesAt = (bits: Bits): number =>
      NODE_BYTES[bits] + (count * Math.min(bits, weight.floatBits)) / 8 + (bits < 16 ? 4 * scales : 0);
    const wider = ([32, 16, 8] as const).filter((bits) => bits > choice.bits);
    const [bits] = [...wider, choice.bits].sort((a, b) => bytesAt(a) - bytesAt(b));
    return { shape, bits, block };
  });
}

/** The types and shapes of the tensors that would be stored. */
export function draftsOf(weight: SearchedWeight, choice: Choice): Unpacked[] {
  return precisionsOf(weight, choice).map(({ shape, bits, block }) => {
    const numbers = { shape };
    if (bits >= 16) return { numbers, dtype: bits === 16 ? 'f16' : undefined };
    return { numbers, dtype: integerTypeFor(bits), scale: { shape: block?.map((size, at) => shape[at] / size) ?? [] } };
  });
}

/** The parts along which rounding may compensate. A convolution's window joins its inputs, unless that is too many. */
export function roundingModesOf({ tensor: { shape } }: SearchedWeight): Modes {
  const rows = elementCount(shape.slice(0, -1));
  return wholeModes(
    rows <= MAX_JOINED ? [rows, ...shape.slice(-1)] : [elementCount(shape.slice(0, -2)), ...shape.slice(-2)],
  );
}

/** Weights for errors that add up to the outputs' squared relative error. The metric is over `roundingModesOf`. */
export function measuredErrorWeights(metric: Metric, compensations: readonly Compensation[]): ErrorWeights {
  const parts = metric.modes.output
    .flat()
    .map((label) => compensations.find((own) => own.label === label)?.variances ?? metric.variances(label));
  const [outer, inner] = [[1], ...parts.slice(0, -1)].slice(-2);
  return {
    rows: Float32Array.from(
      { length: outer.length * inner.length },
      (_, at) => outer[Math.floor(at / inner.length)] * inner[at % inner.length],
    ),
    columns: Float32Array.from(parts[parts.length - 1], (variance) => variance * metric.scale),
  };
}

/** Without data, each output counts against its own size, since a norm that follows may scale it back up. */
export function blindErrorWeights(tensor: Tensor): ErrorWeights {
  const outputs = tensor.shape[tensor.shape.length - 1];
  const matrix = viewed(tensor, [tensor.data.length / outputs, outputs]);
  const energies = Float64Array.from(einsum('io,io->o', matrix, matrix).data);
  const floor = (MIN_ENERGY * energies.reduce((total, energy) => total + energy)) / outputs || 1;
  return {
    rows: new Float32Array(matrix.shape[0]).fill(1),
    columns: Float32Array.from(energies, (energy) => 1 / (outputs * Math.max(energy, floor))),
  };
}
