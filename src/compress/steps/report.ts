/** What a method did to each layer. */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { formatCount, formatTable } from '../../base/units.js';
import { bytesOf } from '../../decompose/factorized.js';
import { printable } from '../../io/bytes.js';
import type { Program } from '../../ir/program.js';
import { sameShape } from '../../ir/size.js';
import { registryOf } from '../../nn/create.js';
import { layerMultiplyAdds } from '../../nn/inference.js';
import type { Layer } from '../../nn/layer.js';
import { layerNamed, type Model } from '../../nn/model.js';
import { sub } from '../../ops/elementwise.js';
import { norm } from '../../ops/reduce.js';
import type { SkippedLayer } from './selection.js';

/**
 * The size of a layer's weight or of a whole model, and its work for one example, or for one batch if that is fixed.
 */
export interface Footprint {
  /** Frozen ones included. */
  readonly parameters: number;
  readonly bytes: number;
  readonly multiplyAdds: number;
}

/** What a method made of one layer. */
export interface LayerReport {
  readonly name: string;
  readonly format: string;
  /** The ranks of the format, or for a narrowed layer the inputs and outputs that it keeps. */
  readonly ranks: readonly number[];
  /** Of each number of a quantized layer. */
  readonly bits?: number;
  readonly before: Footprint;
  readonly after: Footprint;
  /** Relative, in the Frobenius norm, of what the report's `errorOf` names. */
  readonly error: number;
}

/** Plain data, but for `String(report)`, which is a table. */
export class Report {
  /** @internal */
  constructor(
    readonly method: string,
    readonly layers: readonly LayerReport[],
    readonly skipped: readonly SkippedLayer[],
    readonly before: Footprint,
    readonly after: Footprint,
    /** Each layer's error is that of its weight, or of its output on the data. */
    readonly errorOf: 'weight' | 'output',
  ) {}

  toString(): string {
    const changes = ({ before, after }: Pick<Report, 'before' | 'after'>): string[] =>
      (['parameters', 'bytes', 'multiplyAdds'] as const).map(
        (key) => `${formatCount(before[key])} -> ${formatCount(after[key])}`,
      );
    const rows = this.layers.map((layer) => [
      printable(layer.name),
      layer.bits ? `${layer.format}, ${layer.bits} bits` : layer.format,
      layer.ranks.join(' '),
      ...changes(layer),
      layer.error.toFixed(4),
    ]);
    const head = ['layer', 'format', 'ranks', 'parameters', 'bytes', 'multiply-adds', `${this.errorOf} error`];
    const table = formatTable([head, ...rows, ['whole model', '', '', ...changes(this), '']], [3, 4, 5, 6]);
    const notes = this.skipped.map(({ name, reason }) => {
      const fate = this.layers.some((layer) => layer.name === name && layer.bits) ? 'only rounded' : 'not compressed';
      return `'${printable(name)}' is ${fate}: ${reason}.`;
    });
    return [table, ...notes].join('\n');
  }
}

/** What every method gives. */
export interface Compressed<Input extends string = string, Output extends string = string> {
  readonly model: Model<Input, Output>;
  readonly report: Report;
}

/** What only the method knows of a layer. By default the format is its structure's name, and the error its weight's. */
export type Treatment = Pick<LayerReport, 'name' | 'ranks'> &
  Partial<Pick<LayerReport, 'format' | 'bits' | 'error' | 'after'>>;

/** The elements of these parameters, or of all. */
export const parameterCount = ({ parameters }: Model, names: readonly string[] = Object.keys(parameters)): number =>
  sumOf(names.map((name) => elementCount(parameters[name].shape)));

/** The elements that stay when these layers take other weights. Those of a tied weight may be among them. */
export const parametersBeside = (model: Model, replaced: readonly Layer[]): number =>
  parameterCount(model, [...registryOf(model, replaced, 0).declared.keys()]);

/** A model's program for one example, with all its activations. Making it for each layer would take quadratic time. */
const programs = new WeakMap<Model, Program>();

export function layerFootprint(model: Model, name: string): Footprint {
  const layer = layerNamed(model, name);
  const values = layer.parameters.map((parameter) => model.parameters[parameter]);
  const program =
    programs.get(model) ?? model.inference({ outputs: model.activations, batchSize: 1, rebuildWeights: false }).program;
  programs.set(model, program);
  return {
    parameters: parameterCount(model, layer.parameters),
    bytes: sumOf(values.map((value) => bytesOf(value))),
    multiplyAdds: layerMultiplyAdds(program, layer),
  };
}

export function modelFootprint(model: Model): Footprint {
  const { parameters, frozen, bytes, multiplyAdds } = model.count();
  return { parameters: parameters + frozen, bytes, multiplyAdds };
}

/** `|exact - near| / |exact|`. */
export function relativeError(exact: Tensor, near: Tensor): number {
  if (!sameShape(exact.shape, near.shape)) throw new Error('An error needs tensors of one shape.');
  const distance = norm(sub(exact, near)).data[0];
  return distance === 0 ? 0 : distance / norm(exact).data[0];
}

/** The result of a method that made `model` from `original`. */
export function compressed<Input extends string, Output extends string>(
  original: Model,
  model: Model<Input, Output>,
  work: {
    method: string;
    treated: readonly Treatment[];
    skipped: readonly SkippedLayer[];
    errorOf?: Report['errorOf'];
  },
): Compressed<Input, Output> {
  const layers = work.treated.map(({ name, format, ranks, bits, error, after }) => ({
    name,
    format: format ?? layerNamed(model, name).structure,
    ranks,
    ...(bits !== undefined && { bits }),
    before: layerFootprint(original, name),
    after: after ?? layerFootprint(model, name),
    error: error ?? relativeError(original.weight(name), model.weight(name)),
  }));
  const [before, after] = [original, model].map(modelFootprint);
  return { model, report: new Report(work.method, layers, work.skipped, before, after, work.errorOf ?? 'weight') };
}
