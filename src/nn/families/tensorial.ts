/** Low-rank and reshaped weights (Su, Li, Bhattacharjee and Huang, 2018). */
import { splitShape } from '../../decompose/split.js';
import { refuse } from '../../ops/arguments.js';
import type { WeightInfo } from '../layer.js';
import type { Structure } from '../structure.js';
import { checkConvolution, checkRankOptions, type Family, networkStructure, type RankOptions } from './network.js';
import {
  cpNetwork,
  fitCp,
  fitPair,
  fitTrain,
  fitTucker,
  numberedSites,
  type Sites,
  trainNetwork,
  tuckerNetwork,
  type WeightModes,
  weightModes,
} from './tensorial/networks.js';

export { factorizedWeight, type RankOptions } from './network.js';

/** For the families whose projection iterates. */
export interface IteratedRankOptions extends RankOptions {
  /** The most sweeps of a projection: by default 500 for CP and 50 for Tucker. */
  maxIterations?: number;
}

/** For the families that cut the channels into parts. */
export interface ReshapedOptions extends RankOptions {
  /** How many parts to cut the channels into, 3 by default, or `[inputs' parts, outputs' parts]`. They may pad. */
  split?: number | readonly (readonly number[])[];
}

function iterated(family: Family, options: IteratedRankOptions, extra: readonly string[] = []): Structure {
  checkRankOptions(family.caller, options, ['maxIterations', ...extra]);
  const { maxIterations } = options;
  const fit: Family['fit'] = (weight, network, ranks, projection) =>
    family.fit(weight, network, ranks, { ...projection, maxIterations });
  return networkStructure({ ...family, fit }, options);
}

function splitModes(layer: WeightInfo, who: string, { split = 3 }: ReshapedOptions): WeightModes {
  const parts = splitShape(who, [layer.inputs, layer.outputs], split);
  if (parts[0].length < 2 || parts[0].length !== parts[1].length)
    refuse(who, 'split', 'two parts or more, and as many for the inputs as for the outputs', split);
  return weightModes(layer, parts);
}

/** Each part of the inputs goes with one of the outputs, and a window has a factor of its own. */
function pairedSites({ window, ins, outs }: WeightModes): Sites {
  const pairs = ins.map((label, at) => [label, outs[at]]);
  return { ...numberedSites('channels', pairs), ...(window.length > 0 && { window }) };
}

/**
 * A weight that is the product of two thin matrices: `W[s, t] = sum_r input[s, r] output[r, t]`, projected by the
 * truncated SVD. In a convolution `input` also has the window's first axis and `output` the others, so that the layer
 * is a vertical convolution and then a horizontal one.
 *
 * @param options The `rank`, or the `ratio` by which the weight shrinks.
 * @example
 * const layer = { outputs: 64, bias: false, weight: lowRankWeight({ rank: 4 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 512
 */
export function lowRankWeight(options: RankOptions): Structure {
  checkRankOptions('lowRankWeight', options);
  const network: Family['network'] = (layer) => {
    const modes = weightModes(layer);
    const { window, ins, outs } = modes;
    return trainNetwork(modes, { input: [...window.slice(0, 1), ...ins], output: [...window.slice(1), ...outs] });
  };
  return networkStructure({ caller: 'lowRankWeight', name: 'low-rank', network, fit: fitPair }, options);
}

/**
 * A convolution's kernel in the CP format, `K[h, w, s, t] = sum_r input[s, r] window[h, w, r] output[t, r]`: a
 * depthwise convolution between two 1 x 1 ones.
 *
 * @param options The `rank`, or the `ratio` by which the kernel shrinks.
 * @example
 * const layer = { outputs: 64, window: 3, bias: false, weight: cpConvWeight({ rank: 8 }) };
 * const model = createModel(({ x }, net) => ({ y: net.conv('conv', x, layer) }), { inputs: { x: [1, 8, 8, 64] } });
 * model.count().parameters; // => 1096
 */
export function cpConvWeight(options: IteratedRankOptions): Structure {
  const network: Family['network'] = (layer, who) => {
    checkConvolution(layer, who);
    const modes = weightModes(layer);
    return cpNetwork(modes, { input: modes.ins, window: modes.window, output: modes.outs });
  };
  return iterated({ caller: 'cpConvWeight', name: 'CP', network, fit: fitCp }, options);
}

/**
 * A convolution's kernel in the Tucker format, `K[h, w, s, t] = sum input[s, p] core[h, w, p, q] output[t, q]`: a
 * narrow convolution between two 1 x 1 ones.
 *
 * @param options The `rank`, or the `ratio` by which the kernel shrinks.
 * @example
 * const layer = { outputs: 64, window: 3, bias: false, weight: tuckerConvWeight({ rank: 8 }) };
 * const model = createModel(({ x }, net) => ({ y: net.conv('conv', x, layer) }), { inputs: { x: [1, 8, 8, 64] } });
 * model.count().parameters; // => 1600
 */
export function tuckerConvWeight(options: IteratedRankOptions): Structure {
  const network: Family['network'] = (layer, who) => {
    checkConvolution(layer, who);
    return tuckerNetwork(weightModes(layer));
  };
  return iterated({ caller: 'tuckerConvWeight', name: 'Tucker', network, fit: fitTucker }, options);
}

/**
 * A weight that is a sum of Kronecker products (mCP): `W[(a b), (i j)] = sum_r channels0[a, i, r] channels1[b, j, r]`,
 * and in a convolution times `window[h, w, r]`.
 *
 * @param options The `rank` or the `ratio`, and how to `split` the channels.
 * @example
 * const layer = { outputs: 64, bias: false, weight: reshapedCpWeight({ rank: 4, split: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 512
 */
export function reshapedCpWeight(options: ReshapedOptions & IteratedRankOptions): Structure {
  const network: Family['network'] = (layer, who) => {
    const modes = splitModes(layer, who, options);
    return cpNetwork(modes, pairedSites(modes));
  };
  return iterated({ caller: 'reshapedCpWeight', name: 'mCP', network, fit: fitCp }, options, ['split']);
}

/**
 * A weight in the Tucker format, with its channels cut into parts (mTK):
 * `W[(a b), (i j)] = sum input0[a, d] input1[b, e] core[d, e, u, v] output0[i, u] output1[j, v]`. In a convolution the
 * core begins with the window.
 *
 * @param options The `rank` or the `ratio`, and how to `split` the channels. A list of ranks has those of the inputs'
 *   parts first.
 * @example
 * const layer = { outputs: 64, bias: false, weight: reshapedTuckerWeight({ rank: 4, split: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 384
 */
export function reshapedTuckerWeight(options: ReshapedOptions & IteratedRankOptions): Structure {
  const network: Family['network'] = (layer, who) => tuckerNetwork(splitModes(layer, who, options));
  return iterated({ caller: 'reshapedTuckerWeight', name: 'mTK', network, fit: fitTucker }, options, ['split']);
}

/**
 * A weight that is a TT-matrix (mTT): `W[(a b), (i j)] = sum_p channels0[a, i, p] channels1[p, b, j]`. In a convolution
 * the train ends with one more core, `window[r, h, w]`.
 *
 * @param options The `rank` or the `ratio`, and how to `split` the channels.
 * @example
 * const layer = { outputs: 64, bias: false, weight: reshapedTtWeight({ rank: 4 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 384
 */
export function reshapedTtWeight(options: ReshapedOptions): Structure {
  checkRankOptions('reshapedTtWeight', options, ['split']);
  const network: Family['network'] = (layer, who) => {
    const modes = splitModes(layer, who, options);
    return trainNetwork(modes, pairedSites(modes));
  };
  return networkStructure({ caller: 'reshapedTtWeight', name: 'mTT', network, fit: fitTrain }, options);
}
