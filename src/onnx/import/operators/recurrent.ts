/**
 * LSTM, GRU and RNN. Each direction is one `scan`, which is given the input's share of the gates for all steps at once.
 * The three differ only in their `Cell`.
 */

import { filled } from '../../../ir/build.js';
import { formatShape, type Size, sameShape } from '../../../ir/size.js';
import { add, cast, clamp, less, mul, relu, sigmoid, softplus, sub, tanh, where } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { matmul } from '../../../ops/products.js';
import { iota, transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { scan } from '../../../ops/scan.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { stringsOf } from '../../nodes.js';
import { type Call, check, fixed, unsupported } from '../call.js';
import {
  type AttributeValues,
  FLOAT,
  FLOATS,
  flag,
  INT,
  type OperatorTable,
  oneOf,
  operator,
  optional,
} from '../operator.js';
import { portType } from '../values.js';
import { elu, hardSigmoid, leaky, softsign } from './activations.js';
import { along } from './slices.js';

const RECURRING = {
  activations: optional(stringsOf),
  activation_alpha: FLOATS,
  activation_beta: FLOATS,
  clip: FLOAT,
  direction: oneOf('forward', 'reverse', 'bidirectional'),
  hidden_size: INT,
  layout: flag(0),
};

type Recurring = AttributeValues<typeof RECURRING>;

/** The positions of the inputs. */
const INPUT = { weight: 1, recurrent: 2, bias: 3, lengths: 4, states: 5, peepholes: 7 };

type Activation = (x: Traced) => Traced;

/** Each with the defaults of as many of `alpha` and `beta` as it takes. */
const GATE_FUNCTIONS: Record<string, [apply: (x: Traced, alpha: number, beta: number) => Traced, ...number[]]> = {
  relu: [(x) => relu(x)],
  tanh: [(x) => tanh(x)],
  sigmoid: [(x) => sigmoid(x)],
  softsign: [softsign],
  softplus: [(x) => softplus(x)],
  affine: [(x, alpha, beta) => add(mul(x, alpha), beta), 1, 0],
  leakyrelu: [leaky, 0.01],
  thresholdedrelu: [(x, alpha) => where(less(alpha, x), x, 0), 1],
  scaledtanh: [(x, alpha, beta) => mul(tanh(mul(x, beta)), alpha), 1, 1],
  hardsigmoid: [hardSigmoid, 0.2, 0.5],
  elu: [(x, alpha) => elu(x, alpha), 1],
};

/** The functions use up the lists of alphas and betas in turn. */
function activationsOf(names: readonly string[], settings: Recurring): Activation[] {
  const lists = [[...(settings.activation_alpha ?? [])], [...(settings.activation_beta ?? [])]];
  return names.map((name) => {
    if (!Object.hasOwn(GATE_FUNCTIONS, name.toLowerCase())) unsupported(`The activation ${JSON.stringify(name)}`);
    const [apply, ...defaults] = GATE_FUNCTIONS[name.toLowerCase()];
    const [alpha, beta] = defaults.map((fallback, at) => lists[at].shift() ?? fallback);
    return (x) => apply(x, alpha, beta);
  });
}

/** What a step of one direction has to work with. */
interface Direction {
  /** `[units, gates * units]`. */
  readonly recurrent: Traced;
  readonly recurrentBias?: Traced;
  readonly peepholes?: Traced;
  readonly activations: readonly Activation[];
  readonly clipped: Activation;
  /** The part of the last axis that belongs to `count` gates, from `first` on. */
  gate(x: Traced, first: number, count?: number): Traced;
}

interface Cell {
  readonly gates: number;
  readonly states: number;
  readonly activations: readonly string[];
  /** The next states, the hidden one first. `projected` is the input's share of the gates. */
  step(states: readonly Traced[], projected: Traced, direction: Direction): Traced[];
}

/** The state's share of some of the gates. */
function fromState(
  hidden: Traced,
  { recurrent, recurrentBias, gate }: Direction,
  first: number,
  count: number,
): Traced {
  const product = matmul(hidden, gate(recurrent, first, count));
  return recurrentBias ? add(product, gate(recurrentBias, first, count)) : product;
}

const SIMPLE_CELL: Cell = {
  gates: 1,
  states: 1,
  activations: ['Tanh'],
  step: ([hidden], projected, direction) => [
    direction.activations[0](direction.clipped(add(projected, fromState(hidden, direction, 0, 1)))),
  ],
};

/** Its gates are update, reset and candidate. */
const gruCell = (isResetLast: number): Cell => ({
  gates: 3,
  states: 1,
  activations: ['Sigmoid', 'Tanh'],
  step([hidden], projected, direction) {
    const { gate, clipped } = direction;
    const [open, squash] = direction.activations;
    const recurring = fromState(hidden, direction, 0, isResetLast ? 3 : 2);
    const [update, reset] = [0, 1].map((at) => open(clipped(add(gate(projected, at), gate(recurring, at)))));
    const recalled = isResetLast ? mul(reset, gate(recurring, 2)) : fromState(mul(reset, hidden), direction, 2, 1);
    const candidate = squash(clipped(add(gate(projected, 2), recalled)));
    return [add(mul(sub(1, update), candidate), mul(update, hidden))];
  },
});

/** Its gates are input, output, forget and candidate. The first three may peep at the cell. */
const lstmCell = (isCoupled: number): Cell => ({
  gates: 4,
  states: 2,
  activations: ['Sigmoid', 'Tanh', 'Tanh'],
  step([hidden, cell], projected, direction) {
    const { gate, clipped, peepholes } = direction;
    const [open, squash, emit] = direction.activations;
    const gates = add(projected, fromState(hidden, direction, 0, 4));
    const opened = (at: number, seen: Traced): Traced =>
      open(clipped(peepholes ? add(gate(gates, at), mul(gate(peepholes, at), seen)) : gate(gates, at)));
    const admitted = opened(0, cell);
    const kept = isCoupled ? sub(1, admitted) : opened(2, cell);
    const next = add(mul(kept, cell), mul(admitted, squash(clipped(gate(gates, 3)))));
    return [mul(opened(1, next), emit(next)), next];
  },
});

/** The sizes of one node. */
interface Sizes {
  readonly directions: number;
  readonly units: number;
  readonly batch: Size;
}

function checkShapes(call: Call, cell: Cell, { directions, units, batch }: Sizes, layout: number): void {
  const width = cell.gates * units;
  const state = layout ? [batch, directions, units] : [directions, batch, units];
  const weights = [
    [directions, width, call.x.shape[2]],
    [directions, width, units],
    [directions, 2 * width],
  ];
  for (const [at, shape] of [call.x.shape, ...weights, [batch], state, state, [directions, 3 * units]].entries()) {
    const found = call.optional(at)?.shape ?? shape;
    check(sameShape(found, shape), `Input ${at} must have shape ${formatShape(shape)}, not ${formatShape(found)}.`);
  }
}

const entryOf = (x: Traced, axis: number, start: number): Traced =>
  reshape(along(x, axis, { size: 1, start }), x.shape.toSpliced(axis, 1));

/** A step beyond the length of its sequence leaves the states alone, and gives zeros. */
function overSequence(
  step: (states: readonly Traced[], projected: Traced) => Traced[],
  initial: Traced[],
  projections: Traced,
  { lengths, reverse }: { lengths?: Traced; reverse: boolean },
): Traced[] {
  const [steps, batch] = projections.shape;
  const limits = lengths && reshape(cast(lengths, 'f32'), [batch, 1]);
  const [finals, outputs] = scan(
    (states, [projected, time]) => {
      const nexts = step(states, projected);
      if (!limits) return [nexts, nexts[0]];
      const isInside = less(time, limits);
      return [nexts.map((next, at) => where(isInside, next, states[at])), where(isInside, nexts[0], 0)];
    },
    initial,
    [projections, iota(steps)],
    { reverse },
  );
  // As in onnxruntime, an empty sequence ends with zeros and not with its first state.
  return [outputs, ...finals.map((final) => (limits ? where(less(0, limits), final, 0) : final))];
}

function recurred(call: Call, cell: Cell, settings: Recurring): Traced[] {
  const { layout, clip } = settings;
  for (const at of [0, INPUT.weight, INPUT.recurrent]) call.checkRank(at, 3);
  for (const at of [INPUT.weight, INPUT.recurrent, INPUT.bias, INPUT.peepholes])
    call.weights.mark(call.optional(at), 'weight');
  const x = layout ? transpose(call.x, [1, 0, 2]) : call.x;
  const directions = settings.direction === 'bidirectional' ? 2 : 1;
  const units = settings.hidden_size ?? fixed(call.input(INPUT.recurrent).shape[2], 'its hidden size');
  checkShapes(call, cell, { directions, units, batch: x.shape[1] }, layout);
  const count = cell.activations.length;
  const activations = activationsOf(settings.activations ?? [...cell.activations, ...cell.activations], settings);
  check(activations.length >= directions * count, `It needs ${directions * count} activations.`);
  const gate = (gates: Traced, first: number, taken = 1): Traced =>
    along(gates, gates.shape.length - 1, { size: taken * units, start: first * units });

  const runs = Array.from({ length: directions }, (_, which) => {
    const own = (at: number, axis = 0): Traced => entryOf(call.input(at), axis, which);
    const bias = call.has(INPUT.bias) ? own(INPUT.bias) : undefined;
    const direction: Direction = {
      recurrent: transpose(own(INPUT.recurrent)),
      recurrentBias: bias && gate(bias, cell.gates, cell.gates),
      peepholes: call.has(INPUT.peepholes) ? own(INPUT.peepholes) : undefined,
      activations: activations.slice(which * count),
      clipped: (gates) => (clip === undefined ? gates : clamp(gates, -clip, clip)),
      gate,
    };
    const zeros = new Traced(filled(0, [x.shape[1], units], portType(call.type())));
    const initial = Array.from({ length: cell.states }, (_, at) =>
      call.has(INPUT.states + at) ? own(INPUT.states + at, layout) : zeros,
    );
    const product = matmul(x, transpose(own(INPUT.weight)));
    return overSequence(
      (states, projected) => cell.step(states, projected, direction),
      initial,
      bias ? add(product, gate(bias, 0, cell.gates)) : product,
      { lengths: call.optional(INPUT.lengths), reverse: which === 1 || settings.direction === 'reverse' },
    );
  });
  const [outputs, ...finals] = runs[0].map((_, at) =>
    stack(
      runs.map((run) => run[at]),
      { axis: at === 0 ? 1 : layout },
    ),
  );
  return [layout ? transpose(outputs, [2, 0, 1, 3]) : outputs, ...finals];
}

export const RECURRENT: OperatorTable = {
  RNN: operator(RECURRING, (call, settings) => recurred(call, SIMPLE_CELL, settings), 2),
  GRU: operator(
    { ...RECURRING, linear_before_reset: flag(0) },
    (call, settings) => recurred(call, gruCell(settings.linear_before_reset), settings),
    2,
  ),
  LSTM: operator(
    { ...RECURRING, input_forget: flag(0) },
    (call, settings) => recurred(call, lstmCell(settings.input_forget), settings),
    3,
  ),
};
