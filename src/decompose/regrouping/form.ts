/** What the search chooses from: a regrouping of a weight's axes into parts, dealt out to the factors of a network. */

import type { Tensor } from '../../base/tensor.js';
import { type Diagram, type Labels, type Modes, modesOf, volume, without } from '../diagram.js';
import { stridesOf } from '../unfolding.js';

export const METHODS = ['svd', 'low-rank', 'kronecker-sum', 'tucker', 'tt', 'tt-matrix', 'cp'] as const;
/** The formats that the search can give a weight. */
export type SearchMethod = (typeof METHODS)[number];

/** A weight as a map between two of its axes. Any others, such as a convolution's window, are never cut. */
export interface SearchedWeight {
  readonly tensor: Tensor;
  readonly inputAxis: number;
  readonly outputAxis: number;
  /** Sizes of parts that the input axis may be made of, such as the shape before a flattening. */
  readonly hints: readonly (readonly number[])[];
  /** The width of a number that is not rounded. */
  readonly floatBits: number;
}

export interface Form extends Diagram {
  readonly method: SearchMethod;
  /** The parts that each factor holds. The last axes of a factor are its bonds. */
  readonly sites: readonly Labels[];
}

/** Labels for these parts of the input and the output axis. A part of size 1 gets none. */
export function regrouped(weight: SearchedWeight, inputs: readonly number[], outputs: readonly number[]): Modes {
  const parts = weight.tensor.shape.map((size) => [size]);
  const cut = parts.with(weight.inputAxis, [...inputs]).with(weight.outputAxis, [...outputs]);
  return modesOf(cut.map((sizes) => sizes.filter((size) => size > 1)));
}

export function unsplit(weight: SearchedWeight): Modes {
  const { shape } = weight.tensor;
  return regrouped(weight, [shape[weight.inputAxis]], [shape[weight.outputAxis]]);
}

/** The same for the same set of positions, however finely the axes are cut. */
export function siteKey(modes: Modes, site: Labels): string {
  const strides = stridesOf(modes);
  const ends = site.flatMap((label) =>
    [volume(modes, [label]), 1].map((size) => size * (strides.get(label) as number)),
  );
  return ends.filter((end) => ends.indexOf(end) === ends.lastIndexOf(end)).join();
}

/** Two sites make a low-rank product, and three a train, unless all share one bond. */
export function formOf(method: SearchMethod, modes: Modes, sites: readonly Labels[]): Form {
  const { output, sizes } = modes;
  if (method === 'cp' || sites.length === 2) {
    const format = method === 'cp' ? 'cp' : 'lowRank';
    const inputs = sites.map((site) => [...site, 'r']);
    return { method, format, output, sizes, sites, inputs, bonds: ['r'] };
  }
  const inputs = [['r'], ['r', 's'], ['s']].map((bonds, at) => [...sites[at], ...bonds]);
  return { method, format: 'tt', output, sizes, sites, inputs, bonds: ['r', 's'] };
}

/** The methods that two or three sites are an instance of, from the most special. */
export function methodsOf(
  { inputAxis, outputAxis }: SearchedWeight,
  modes: Modes,
  sites: readonly Labels[],
): SearchMethod[] {
  const inputs = modes.output[inputAxis];
  const outputs = modes.output[outputAxis];
  const meets = (site: Labels, axis: Labels): boolean => site.some((label) => axis.includes(label));
  const isOutputs = (site: Labels): boolean => site.length === outputs.length && without(site, outputs).length === 0;
  const arePaired = sites.every((site) => meets(site, inputs) && meets(site, outputs));
  if (sites.length === 2) {
    if (arePaired) return ['kronecker-sum', 'tt-matrix'];
    return sites.some(isOutputs) ? ['svd', 'low-rank'] : ['low-rank'];
  }
  const ends = [sites[0], sites[2]];
  if (ends.some(isOutputs) && ends.some((site) => without(site, inputs).length === 0)) return ['tucker', 'tt'];
  return arePaired ? ['tt-matrix', 'tt'] : ['tt'];
}

/** Such as `out 32 x in 24 | in 484`. Neighbouring parts of an axis are written as one. */
export function describeSites({ inputAxis, outputAxis }: SearchedWeight, form: Form, otherAxes: string): string {
  const describe = (site: Labels): string[] =>
    form.output.flatMap((labels, axis) => {
      const merged = [1];
      for (const label of labels) {
        if (site.includes(label)) merged[merged.length - 1] *= volume(form, [label]);
        else merged.push(1);
      }
      const prefix = { [inputAxis]: 'in ', [outputAxis]: 'out ' }[axis] ?? `${otherAxes} `;
      return merged.filter((size) => size > 1).map((size) => prefix + size);
    });
  return form.sites.map((site) => describe(site).join(' x ')).join(' | ');
}
