/**
 * Dynamical low-rank training as steps of `fit`. The factors are inputs of the step, with open ranks, so its kernels
 * are compiled once. One backward pass gives the gradients of both bases, where the thesis runs the network twice for
 * them.
 */

import type { FloatType } from '../../../base/dtype.js';
import type { Tensor } from '../../../base/tensor.js';
import { input } from '../../../ir/build.js';
import type { InputNode } from '../../../ir/node.js';
import { openSize } from '../../../ir/size.js';
import { matrixResult } from '../../../linalg/arguments.js';
import { view as blockOf, copy, type Matrix, matrix } from '../../../linalg/matrix.js';
import type { Keep } from '../../../linalg/merge.js';
import { multiply, multiplyTransposed } from '../../../linalg/products.js';
import type { Gradients, Hook, Tensors, TracedValues, TrainingStep } from '../../../nn/hook.js';
import { activationName } from '../../../nn/layer.js';
import type { Optimizer } from '../../../nn/optimizers.js';
import { checkFinite } from '../../../nn/trainer.js';
import { einsum } from '../../../ops/einsum.js';
import { tensor } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
import { compile } from '../../../runtime/compile.js';
import type { Kernel } from '../../../runtime/kernel.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type MatrixSide, type MatrixView, matrixOf } from '../../steps/matrix-view.js';
import { type Descent, type LowRankFactors, truncated, withMovedBases, withMovedCore } from './integrator.js';

export interface DynamicalLayer {
  readonly view: MatrixView;
  readonly start: LowRankFactors;
  /** How it is truncated after each step. Without it, the rank is fixed. */
  readonly keep?: Keep;
}

type Part = MatrixSide | 'core';
const PARTS = ['left', 'core', 'right'] as const;

const factorName = ({ name }: MatrixView, part: Part): string => `${name}:${part}`;
const gradientName = ({ name }: MatrixView, part: Part | 'whole'): string => `${name}:${part}Gradient`;

/** A program has at most 64 open sizes, of which each layer takes two and the model some of its own. */
const MAX_OPEN_LAYERS = 24;

/** The layers after those have room for the most left and right vectors that they can reach, and pad with zeros. */
function roomOf({ view, start, keep }: DynamicalLayer, at: number): number[] | undefined {
  if (at < MAX_OPEN_LAYERS) return undefined;
  return [view.rows, view.columns].map((length) => (keep ? Math.min(length, 2 * view.fullRank) : start.core.rows));
}

/** The inputs for a layer's left vectors, core and right vectors. */
export function factorInputs(layer: DynamicalLayer, at: number): InputNode[] {
  const { view, start } = layer;
  // The planner orders the products for this rank. It is one at which forming the weight or its gradient does not pay.
  const hint = Math.min(start.core.rows, Math.ceil((view.rows * view.columns) / (view.rows + view.columns) / 4));
  const [p, q] = roomOf(layer, at) ?? ['left', 'right'].map((side) => openSize({ name: `${side}Rank${at}`, hint }));
  const shapes = [view.shapeOf('left', p), [p, q], view.shapeOf('right', q)];
  return PARTS.map((part, k) => input(factorName(view, part), shapes[k], view.dtype));
}

/** A gradient has a term for each use of its weight. Projected one by one, they are never formed. */
function termsOf({ node }: Traced): Traced[] {
  const isSum = node.kind === 'map' && node.op === 'add';
  return isSum ? node.args.flatMap((term) => termsOf(new Traced(term))) : [new Traced(node)];
}

/** Each weight's gradient, projected for these parts. */
function projectedGradients(layers: readonly DynamicalLayer[], parts: readonly (Part | 'whole')[]): Gradients {
  return (values, gradientFor) => {
    const gradients: TracedValues = {};
    for (const { view } of layers) {
      const { left, right } = view.labels;
      const labels = { left: ['p', ...left], right: ['q', ...right] };
      const terms = termsOf(gradientFor(values[activationName(view.name, 'weight')]));
      for (const part of parts) {
        const sides = ({ left: ['right'], core: ['left', 'right'], right: ['left'], whole: [] } as const)[part];
        const output = { left: ['q', ...left], core: ['p', 'q'], right: ['p', ...right], whole: [...left, ...right] };
        const expression = { inputs: [view.axes, ...sides.map((side) => labels[side])], output: output[part] };
        gradients[gradientName(view, part)] = addAll(
          terms.map((term) => einsum(expression, term, ...sides.map((side) => values[factorName(view, side)]))),
        );
      }
    }
    return gradients;
  };
}

/** The optimizer's update for a matrix of any size. */
async function optimizerKernel(optimizer: Optimizer): Promise<Kernel> {
  const { slots } = optimizer;
  const entries = { shape: [openSize({ name: 'entries', hint: 4096 })], dtype: 'f64' as const };
  const inputs = Object.fromEntries(['value', 'gradient', ...slots].map((name) => [name, entries]));
  const step = (values: TracedValues): TracedValues => {
    const now = { rate: values.rate, step: values.step };
    const next = optimizer.update(
      { parameter: values.value, slots: slots.map((name) => values[name]) },
      values.gradient,
      now,
    );
    return Object.fromEntries([next.parameter, ...next.slots].map((value, at) => [`next${at}`, value]));
  };
  return compile(step, { inputs: { ...inputs, rate: [], step: [] } });
}

function descentOf(kernel: Kernel, { rate, number }: TrainingStep): Descent {
  const now = { rate: tensor(rate), step: tensor(number) };
  return (value, gradient, slots) => {
    const flat = Object.entries({ value, gradient, ...slots }).map(([name, { data }]) => [
      name,
      { data, shape: [data.length] },
    ]);
    const results = Object.values(kernel.runSync({ ...Object.fromEntries(flat), ...now }));
    const [next, ...rest] = results.map(({ data }) => matrix(value.rows, value.columns, data as Float64Array));
    return { value: next, slots: Object.fromEntries(Object.keys(slots).map((name, at) => [name, rest[at]])) };
  };
}

const coreOf = ({ dtype }: MatrixView, { core }: LowRankFactors): Tensor => matrixResult(copy(core), dtype);

const padded = (a: Matrix, rows: number, columns = a.columns): Matrix => copy(a, matrix(rows, columns));

/** A gradient without the rows and columns of the padding. */
const cropped = (gradient: Tensor, rows: number, columns?: number): Matrix =>
  copy(blockOf(matrixOf(gradient), 0, 0, rows, columns));

/** The factors as the step's inputs. */
function fed(layers: readonly DynamicalLayer[], all: readonly LowRankFactors[]): Tensors {
  return Object.fromEntries(
    layers.flatMap((layer, at) => {
      const { view } = layer;
      const { left, core, right } = all[at];
      const [p, q] = roomOf(layer, at) ?? [left.rows, right.rows];
      return [
        [factorName(view, 'left'), view.tensorOf('left', padded(left, p))],
        [factorName(view, 'core'), matrixResult(padded(core, p, q), view.dtype)],
        [factorName(view, 'right'), view.tensorOf('right', padded(right, q))],
      ];
    }),
  );
}

type Integrator = (
  layers: readonly DynamicalLayer[],
  old: readonly LowRankFactors[],
  step: TrainingStep,
  descend: Descent,
) => Promise<LowRankFactors[]>;

/** The bases move on one evaluation of the loss, and the cores, with all the other parameters, on a second. */
const inTwoPasses: Integrator = async (layers, old, step, descend) => {
  const outer = await step.probe(fed(layers, old));
  const moved = layers.map(({ view, keep }, at) => {
    const left = cropped(outer[gradientName(view, 'left')], old[at].right.rows);
    const right = cropped(outer[gradientName(view, 'right')], old[at].left.rows);
    return withMovedBases(old[at], { left, right }, descend, keep !== undefined);
  });
  const inner = await step.descend(fed(layers, moved));
  return layers.map(({ view }, at) => {
    const { rows, columns } = moved[at].core;
    return withMovedCore(moved[at], cropped(inner[gradientName(view, 'core')], rows, columns), descend);
  });
};

/** The bases and the cores all move on one evaluation of the loss, which gives each weight's whole gradient. */
const inOnePass: Integrator = async (layers, old, step, descend) => {
  const wholes = await step.descend(fed(layers, old));
  return layers.map(({ view, keep }, at) => {
    const whole = matrixOf(wholes[gradientName(view, 'whole')], view.rows);
    const gradients = { left: multiplyTransposed(old[at].right, whole), right: multiply(old[at].left, whole) };
    const moved = withMovedBases(old[at], gradients, descend, keep !== undefined);
    return withMovedCore(moved, multiplyTransposed(multiply(moved.left, whole), moved.right), descend);
  });
};

/** The hook that takes these steps. It records the ranks after each one in `rankHistory`. */
export async function dynamicalHook(
  layers: readonly DynamicalLayer[],
  { optimizer, singleForward }: { optimizer: Optimizer; singleForward?: boolean },
  rankHistory: number[][],
): Promise<Hook<readonly LowRankFactors[]>> {
  const kernel = await optimizerKernel(optimizer);
  return {
    inputs: Object.fromEntries(
      layers.flatMap(factorInputs).map(({ name, shape, dtype }) => [name, { shape, dtype: dtype as FloatType }]),
    ),
    memory: layers.map(({ start }) => start),
    gradients: projectedGradients(layers, [singleForward ? 'whole' : 'core']),
    probes: singleForward ? undefined : projectedGradients(layers, ['left', 'right']),
    async step(step, old) {
      const moved = await (singleForward ? inOnePass : inTwoPasses)(layers, old, step, descentOf(kernel, step));
      const next = layers.map(({ view, keep }, at) => {
        checkFinite({ [view.name]: coreOf(view, moved[at]) });
        return keep ? truncated(moved[at], keep) : moved[at];
      });
      rankHistory[step.number] = next.map(({ core }) => core.rows);
      return next;
    },
  };
}
