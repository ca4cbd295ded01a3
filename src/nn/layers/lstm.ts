/** One step of a long short-term memory cell. */

import { checkCount, checkOptions } from '../../base/options.js';
import { add, mul, sigmoid, tanh } from '../../ops/elementwise.js';
import { slice } from '../../ops/slice.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { Scope } from '../scope.js';
import type { Structure } from '../structure.js';
import { dense } from './linear.js';

/** The output of an LSTM cell, and its memory. */
export interface LstmState {
  readonly hidden: Traced;
  readonly cell: Traced;
}

/** The options of `net.lstm`. */
export interface LstmOptions {
  outputs: number;
  /** That of the step before; zeros by default. */
  state?: LstmState;
  /** For the weights of the input and of the state. */
  weight?: Structure;
}

/** Added to the forget gate, so that a new cell remembers. */
const FORGET_BIAS = 1;

/** The gates lie side by side: input, forget, candidate, output. */
export function lstm(scope: Scope, x: Traced, options: LstmOptions): LstmState {
  checkOptions(options, ['outputs', 'state', 'weight'], 'lstm');
  const { outputs, state, weight } = options;
  checkCount(outputs ?? null, 1, 'outputs');
  const fromInput = dense(scope.at('input'), x, { outputs: 4 * outputs, weight });
  const gates = state
    ? add(fromInput, dense(scope.at('recurrent'), state.hidden, { outputs: 4 * outputs, weight, bias: false }))
    : fromInput;
  const [inputGate, forgetGate, candidate, outputGate] = [0, 1, 2, 3].map((at) =>
    slice(gates, { axis: -1, start: at * outputs, stop: (at + 1) * outputs }),
  );
  const written = mul(sigmoid(inputGate), tanh(candidate));
  const cell = state ? add(mul(sigmoid(add(forgetGate, FORGET_BIAS)), state.cell), written) : written;
  return { hidden: mul(sigmoid(outputGate), tanh(cell)), cell };
}
