/** The diagrams of the tensorial layers, and the decomposition that fits each kind to a dense weight. */

import type { Tensor } from '../../../base/tensor.js';
import { cp } from '../../../decompose/cp.js';
import { arranged, type Labels, type Modes, modesOf, numbered, singly } from '../../../decompose/diagram.js';
import { lowRank } from '../../../decompose/low-rank.js';
import type { DecomposeOptions } from '../../../decompose/options.js';
import { tt } from '../../../decompose/tt.js';
import { tucker } from '../../../decompose/tucker.js';
import { einsum } from '../../../ops/einsum.js';
import { maximum, reciprocal, sqrt } from '../../../ops/elementwise.js';
import { norm } from '../../../ops/reduce.js';
import type { WeightInfo } from '../../layer.js';
import type { Fitted, WeightNetwork } from '../network.js';

/** The labels of a weight's axes. The channels have one for each of their parts. */
export interface WeightModes extends Modes {
  readonly window: Labels;
  readonly ins: Labels;
  readonly outs: Labels;
}

/** The labels of the weight that each factor holds, by the factor's name. */
export type Sites = Readonly<Record<string, Labels>>;

/** `parts` are the sizes that the inputs and the outputs are cut into. */
export function weightModes(layer: WeightInfo, parts = [[layer.inputs], [layer.outputs]]): WeightModes {
  const modes = modesOf([...layer.window.map((size) => [size]), ...parts]);
  const [ins, outs] = modes.output.slice(-2);
  return { ...modes, window: modes.output.slice(0, -2).flat(), ins, outs };
}

/** Names sites `prefix0`, `prefix1` and so on, or a single one `prefix`. */
export const numberedSites = (prefix: string, sites: readonly Labels[]): Sites =>
  Object.fromEntries(sites.map((labels, at) => [sites.length > 1 ? `${prefix}${at}` : prefix, labels]));

/** Every factor is `[...site, r]`. */
export function cpNetwork(modes: Modes, sites: Sites): WeightNetwork {
  const inputs = Object.values(sites).map((labels) => [...labels, 'r']);
  return { ...modes, format: 'cp', inputs, bonds: ['r'], names: Object.keys(sites) };
}

/** Every factor is `[r, ...site, r']`, without the bonds at the two ends. */
export function trainNetwork(modes: Modes, sites: Sites): WeightNetwork {
  const names = Object.keys(sites);
  const bonds = numbered('r', names.length - 1);
  const inputs = names.map((name, at) => [
    ...bonds.slice(Math.max(0, at - 1), at),
    ...sites[name],
    ...bonds.slice(at, at + 1),
  ]);
  return { ...modes, format: 'tt', chain: 'open', inputs, bonds, names };
}

/** A core that keeps the window whole, then a factor `[part, r]` for each part of the channels. */
export function tuckerNetwork(modes: WeightModes): WeightNetwork {
  const { window, ins, outs } = modes;
  const sites = { ...numberedSites('input', singly(ins)), ...numberedSites('output', singly(outs)) };
  const bonds = numbered('r', ins.length + outs.length);
  const inputs = [[...window, ...bonds], ...[...ins, ...outs].map((label, at) => [label, bonds[at]])];
  return { ...modes, format: 'tucker', inputs, bonds, names: ['core', ...Object.keys(sites)] };
}

/** The weight with one axis for each factor. */
export function bySite(weight: Tensor, network: WeightNetwork): Tensor {
  const sites = network.inputs.map((labels) => labels.filter((label) => !network.bonds.includes(label)));
  return arranged(weight, network, sites);
}

type NetworkFitter = (
  weight: Tensor,
  network: WeightNetwork,
  rank: readonly number[],
  options: DecomposeOptions,
) => Promise<Fitted>;

/** The truncated SVD, with the root of each singular value on either side. */
export const fitPair: NetworkFitter = async (weight, network, rank, { signal }) => {
  const { factors, ranks } = await lowRank(bySite(weight, network), { rank, signal });
  const root = sqrt(maximum(norm(factors[0], { axis: 0 }), 1e-30));
  const second = network.inputs[1][0] === network.bonds[0] ? 'rj' : 'jr';
  return {
    factors: [einsum('ir,r->ir', factors[0], reciprocal(root)), einsum(`rj,r->${second}`, factors[1], root)],
    ranks,
  };
};

/** Alternating least squares, or for two factors the SVD. */
export const fitCp: NetworkFitter = (weight, network, rank, options) =>
  network.inputs.length === 2
    ? fitPair(weight, network, rank, options)
    : cp(bySite(weight, network), { ...options, rank });

/** TT-SVD. */
export const fitTrain: NetworkFitter = async (weight, network, rank, options) => {
  const { factors, ranks } = await tt(bySite(weight, network), { ...options, rank });
  return { factors, ranks: ranks.slice(1, -1) };
};

/** The higher-order SVD of the channels' parts, then orthogonal iteration. */
export const fitTucker: NetworkFitter = (weight, network, rank, options) => {
  const labels = network.output.flat();
  const parts = arranged(weight, network, singly(labels));
  return tucker(parts, { ...options, rank, axis: network.inputs.slice(1).map(([label]) => labels.indexOf(label)) });
};
