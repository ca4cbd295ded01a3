/** Rounds what each weight or factor multiplies to a grid, whose range comes from a histogram. */

import type { Tensor } from '../../../base/tensor.js';
import { fakeQuantized } from '../../../decompose/grid.js';
import type { Node } from '../../../ir/node.js';
import type { Data } from '../../../nn/batches.js';
import { named } from '../../../nn/create.js';
import { endNamed, nodeAt, type Replacer, replaceNodes } from '../../../nn/graph.js';
import { activationName, type Layer } from '../../../nn/layer.js';
import { Model } from '../../../nn/model.js';
import { type PassOptions, sumOverBatches } from '../../../nn/statistics.js';
import { applyWeight } from '../../../nn/weight.js';
import { conv } from '../../../ops/conv.js';
import { einsum } from '../../../ops/einsum.js';
import { abs, add, cast, clamp, floor, less, log, mul, notEqual } from '../../../ops/elementwise.js';
import { scatterAdd } from '../../../ops/lookup.js';
import { matmul } from '../../../ops/products.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { factorNames, termsNetwork } from '../../steps/terms.js';
import { extended } from '../../steps/tuning.js';

/** The bins are even in the logarithm, so that one pass will do, with no range known ahead. */
const BINS_PER_OCTAVE = 16;
const OCTAVES = 200;
/** The number of bins for each sign. Those of negative values follow the others. */
const BINS = BINS_PER_OCTAVE * OCTAVES;

function histogram(x: Traced): Traced {
  const position = add(mul(log(abs(x)), BINS_PER_OCTAVE / Math.LN2), BINS / 2);
  const bins = add(clamp(floor(position), 0, BINS - 1), mul(less(x, 0), BINS));
  return scatterAdd(notEqual(x, 0), cast(bins, 'i32'), 2 * BINS);
}

/** The ends of the range with the least squared error, of clipping and of rounding. It holds zero. */
function bestRange({ data: counts }: Tensor, steps: number): [number, number] {
  const valueAt = (bin: number): number =>
    (bin < BINS ? 1 : -1) * 2 ** (((bin % BINS) - BINS / 2) / BINS_PER_OCTAVE + 0.5 / BINS_PER_OCTAVE);
  const bins = [...counts.keys()].flatMap((bin) =>
    counts[bin] > 0 ? { value: valueAt(bin), count: counts[bin] } : [],
  );
  const errorOf = ([low, high]: readonly number[]): number => {
    const rounding = ((high - low) / steps) ** 2 / 12;
    const each = (value: number): number =>
      Math.max(0, low - value, value - high) ** 2 + Math.min(value ** 2, rounding);
    return bins.reduce((total, { value, count }) => total + count * each(value), 0);
  };
  const edges = [0, ...bins.map(({ value }) => value * 2 ** (0.5 / BINS_PER_OCTAVE))];
  let range = [Math.min(...edges), Math.max(...edges)];
  for (const end of [1, 0, 1]) {
    const candidates = edges.filter((edge) => (end === 0 ? edge <= 0 : edge >= 0)).map((edge) => range.with(end, edge));
    const errors = candidates.map(errorOf);
    range = candidates[errors.indexOf(Math.min(...errors))];
  }
  return range as [number, number];
}

/** Rounds to the grid that suits a histogram, but keeps floats, so that the model can still be tuned. */
function onGrid(x: Traced, counts: Tensor, bits: number): Traced {
  const steps = 2 ** bits - 1;
  const [low, high] = bestRange(counts, steps);
  const scale = (high - low) / steps;
  return low === high ? x : fakeQuantized(x, { bits, scale, zeroPoint: -(2 ** (bits - 1)) - Math.round(low / scale) });
}

/** Takes an operand and a name for it that is its own, and gives what to use in its place. */
type Visit = (x: Traced, name: string) => Traced;

/** A factorized layer as its two or three layers, since the values between them are rounded too. */
function throughFactors(x: Traced, layer: Layer, factors: readonly Traced[], visit: Visit): Traced {
  const last = (y: Traced): Traced => einsum('...r,or->...o', visit(y, 'output'), factors[factors.length - 1]);
  if (factors.length === 2) return last(applyWeight({ whole: factors[0] }, layer, x));
  const [input, window] = factors;
  const groups = input.shape[1] as number;
  const kernel = reshape(window, [...layer.window, 1, groups]);
  return last(conv(visit(matmul(x, input), 'window'), kernel, { ...layer.options, groups }));
}

interface Rounded {
  /** The layers whose inputs are rounded. */
  readonly layers: readonly Layer[];
  /** Those of them that are `termsNetwork`s. */
  readonly factorized: readonly Layer[];
}

/** The model with each operand of these layers visited.  */
function visited(model: Model, { layers, factorized }: Rounded, visit: Visit): Model {
  const { program } = model.contents;
  const parameter = (name: string): Traced => new Traced(program.inputs.find((node) => node.name === name) as Node);
  const replacements = new Map<Node, Replacer>();
  const ends = new Map<string, Node>();
  for (const layer of layers) {
    const whole = new Traced(nodeAt(program, layer, 'weight'));
    for (let use = 1; use <= layer.uses; use++) {
      const [input, product] = (['input', 'product'] as const).map((point) => activationName(layer.name, point, use));
      replacements.set(endNamed(program, product).node, (current) => {
        const x = visit(new Traced(current(endNamed(program, input).node)), `${product}:input`);
        ends.set(input, x.node);
        if (!factorized.includes(layer)) return applyWeight({ whole }, layer, x).node;
        const factors = factorNames(layer, termsNetwork(layer)).map(parameter);
        return throughFactors(x, layer, factors, (y, name) => visit(y, `${product}:${name}`)).node;
      });
    }
  }
  const result = replaceNodes(program, replacements);
  const outputs = result.outputs.map(({ name, node }) => ({ name, node: ends.get(name) ?? node }));
  return new Model({ ...model.contents, program: { ...result, outputs } });
}

/** Measures the ranges on the data, and gives a model that rounds to them. */
export async function withRoundedActivations<M extends Model>(
  model: M,
  data: Data,
  rounded: Rounded & { bits: number },
  options: PassOptions,
): Promise<M> {
  const probes = new Map<string, Node>();
  const record: Visit = (x, name) => {
    probes.set(name, histogram(x).node);
    return x;
  };
  const probed = extended(visited(model, rounded, record), { outputs: named(probes) });
  const measure = (inputs: Record<string, Traced>): Record<string, Traced> =>
    probed.apply(inputs, { outputs: [...probes.keys()] });
  const histograms = await sumOverBatches(model, data, measure, options);
  return visited(model, rounded, (x, name) => onGrid(x, histograms[name], rounded.bits)) as M;
}
