/**
 * LSTM and GRU layers. Each has the dense layers `input` and `recurrent`, whose outputs are the gates side by side. Over
 * a sequence, `input` is one product for all positions, and the rest is one `scan`.
 */

import { EinloomError } from '../../base/errors.js';
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
import { filled } from '../../ir/build.js';
import { formatShape, type Size, sameShape } from '../../ir/size.js';
import { add, mul, sigmoid, sub, tanh, where } from '../../ops/elementwise.js';
import { matmul } from '../../ops/products.js';
import { transpose } from '../../ops/rearrange.js';
import { reshape } from '../../ops/reshape.js';
import { scan } from '../../ops/scan.js';
import { slice } from '../../ops/slice.js';
import { zeros } from '../../ops/tensor.js';
import { Traced } from '../../runtime/trace/traced.js';
import { type Scope, tracedArgument } from '../scope.js';
import type { Structure } from '../structure.js';
import { dense, denseInLoop } from './linear.js';

/** The output of an LSTM cell, and its memory. */
export interface LstmState {
  /** The step's output, `[batch, outputs]`. */
  readonly hidden: Traced;
  /** The memory, of the same shape. */
  readonly cell: Traced;
}

/** The options of `net.lstm`. */
export interface LstmOptions {
  /** The size of the state. */
  outputs: number;
  /** That of the step before; zeros by default. */
  state?: LstmState;
  /** For the weights of the input and of the state. */
  weight?: Structure;
}

/** The options of `net.lstmSequence` and `net.gruSequence`. */
export interface SequenceOptions<State> {
  /** The size of the state. */
  outputs: number;
  /** That before the first step, of shape `[batch, outputs]`; zeros by default. */
  state?: State;
  /** For the weight of the input, and by default for that of the state. */
  weight?: Structure;
  /** For the weight of the state. */
  recurrentWeight?: Structure;
  /** Whether to go from the last position to the first. */
  reverse?: boolean;
  /** `[batch, position]`. Where it is zero, the state passes unchanged and the output is zeros. */
  mask?: Traced;
}

/** What a recurrent layer gives for a whole sequence. */
export interface SequenceResult<State> {
  /** `[batch, position, outputs]`. */
  readonly sequence: Traced;
  /** After the last step. */
  readonly state: State;
}

/** Added to the forget gate, so that a new cell remembers. */
const FORGET_BIAS = 1;

/** Input, forget, candidate and output. */
const LSTM_GATES = 4;
/** Reset, update and candidate. */
const GRU_GATES = 3;

function gatesIn(all: Traced, count: number): Traced[] {
  const size = (all.shape.at(-1) as number) / count;
  return Array.from({ length: count }, (_, at) => slice(all, { axis: -1, start: at * size, stop: (at + 1) * size }));
}

function lstmStep(gates: Traced, earlier?: Traced): LstmState {
  const [inputGate, forgetGate, candidate, outputGate] = gatesIn(gates, LSTM_GATES);
  const written = mul(sigmoid(inputGate), tanh(candidate));
  const cell = earlier ? add(mul(sigmoid(add(forgetGate, FORGET_BIAS)), earlier), written) : written;
  return { hidden: mul(sigmoid(outputGate), tanh(cell)), cell };
}

export function lstm(scope: Scope, x: Traced, options: LstmOptions): LstmState {
  checkOptions(options, ['outputs', 'state', 'weight'], 'lstm');
  const { outputs, state, weight } = options;
  checkCount(outputs ?? null, 1, 'outputs');
  const width = LSTM_GATES * outputs;
  const fromInput = dense(scope.at('input'), x, { outputs: width, weight });
  if (!state) return lstmStep(fromInput);
  const fromState = dense(scope.at('recurrent'), state.hidden, { outputs: width, weight, bias: false });
  return lstmStep(add(fromInput, fromState), state.cell);
}

interface Cell {
  readonly gates: number;
  /** The hidden state first. One that is missing starts as zeros. */
  readonly initial: readonly (Traced | undefined)[];
  /** The next states, from the two shares of the gates. */
  step(fromInput: Traced, fromState: Traced, states: readonly Traced[]): Traced[];
}

function checkSequence(op: string, { name }: Scope, x: Traced, options: SequenceOptions<unknown>): void {
  checkOptions(options, ['outputs', 'state', 'weight', 'recurrentWeight', 'reverse', 'mask'], op);
  checkCount(options.outputs ?? null, 1, 'outputs');
  checkFlag(options.reverse, 'reverse');
  if (tracedArgument(x, name).shape.length === 3) return;
  throw new EinloomError(
    'shape',
    `'${name}' needs [batch, position, features], but has shape ${formatShape(x.shape)}.`,
  );
}

function withShape({ name }: Scope, what: string, value: Traced, shape: readonly Size[]): Traced {
  if (sameShape(tracedArgument(value, name).shape, shape)) return value;
  const shapes = `${formatShape(shape)}, but has shape ${formatShape(value.shape)}`;
  throw new EinloomError('shape', `The ${what} of '${name}' must have shape ${shapes}.`);
}

/** Exchanges the batch and the position. */
const swapped = (x: Traced): Traced => transpose(x, [1, 0, 2]);

function overSequence(
  scope: Scope,
  x: Traced,
  options: SequenceOptions<unknown>,
  cell: Cell,
): SequenceResult<Traced[]> {
  const { outputs, weight, recurrentWeight = weight, reverse, mask } = options;
  const [batch, length] = x.shape;
  const width = cell.gates * outputs;
  const projected = dense(scope.at('input'), x, { outputs: width, weight });
  const initial = cell.initial.map((state) =>
    state
      ? withShape(scope, 'state', state, [batch, outputs])
      : new Traced(filled(0, [batch, outputs], projected.dtype)),
  );
  const masks = mask ? [reshape(withShape(scope, 'mask', mask, [batch, length]), [batch, length, 1])] : [];
  return denseInLoop(scope.at('recurrent'), [outputs, width], recurrentWeight, (whole) => {
    const [state, [sequence, inputs]] = scan(
      (states, [fromInput, isKept]) => {
        const nexts = cell.step(fromInput, matmul(states[0], whole), states);
        if (!isKept) return [nexts, [nexts[0], states[0]]];
        return [nexts.map((next, at) => where(isKept, next, states[at])), [where(isKept, nexts[0], 0), states[0]]];
      },
      initial,
      [projected, ...masks].map(swapped),
      { reverse },
    );
    return { inputs: swapped(inputs), result: { sequence: swapped(sequence), state } };
  });
}

export function lstmSequence(scope: Scope, x: Traced, options: SequenceOptions<LstmState>): SequenceResult<LstmState> {
  checkSequence('lstmSequence', scope, x, options);
  const given = options.state && [options.state.hidden, options.state.cell];
  const { sequence, state } = overSequence(scope, x, options, {
    gates: LSTM_GATES,
    initial: given?.map((part) => tracedArgument(part, scope.name)) ?? [undefined, undefined],
    step(fromInput, fromState, [, earlier]) {
      const { hidden, cell } = lstmStep(add(fromInput, fromState), earlier);
      return [hidden, cell];
    },
  });
  return { sequence, state: { hidden: state[0], cell: state[1] } };
}

/** As in PyTorch, the reset gate acts after the recurrent product, which so needs a bias of its own for the candidate. */
export function gruSequence(scope: Scope, x: Traced, options: SequenceOptions<Traced>): SequenceResult<Traced> {
  checkSequence('gruSequence', scope, x, options);
  const bias = scope.parameter('candidateBias', zeros([options.outputs]));
  const { sequence, state } = overSequence(scope, x, options, {
    gates: GRU_GATES,
    initial: [options.state],
    step(fromInput, fromState, [hidden]) {
      const seen = gatesIn(fromInput, GRU_GATES);
      const recalled = gatesIn(fromState, GRU_GATES);
      const [reset, update] = [0, 1].map((at) => sigmoid(add(seen[at], recalled[at])));
      const candidate = tanh(add(seen[2], mul(reset, add(recalled[2], bias))));
      return [add(mul(sub(1, update), candidate), mul(update, hidden))];
    },
  });
  return { sequence, state: state[0] };
}
