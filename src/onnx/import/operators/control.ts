/**
 * Branches and loops. A program has no jumps: an If that is not decided before a run computes both branches and selects
 * one, and a Loop that may stop early takes all its steps, of which the late ones change nothing. A Loop whose
 * steps differ in their shapes or bounds is written out, if it is short.
 */

import { EinloomError } from '../../../base/errors.js';
import { scalar } from '../../../ir/build.js';
import { formatShape, type Size, sameShape } from '../../../ir/size.js';
import { movedAxis } from '../../../ops/along.js';
import { axisOf } from '../../../ops/arguments.js';
import { cast, minimum, where } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { flip, iota } from '../../../ops/rearrange.js';
import { min } from '../../../ops/reduce.js';
import { scan } from '../../../ops/scan.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { graphOf, intOf } from '../../nodes.js';
import type { GraphProto } from '../../schema.js';
import { type Call, check, ImpossibleNodeError, unsupported } from '../call.js';
import { asCondition, guarded, negated } from '../guard.js';
import { INTS, type OperatorTable, operator, required } from '../operator.js';
import { bool, computedType, type TypedValue } from '../values.js';

const GRAPH = required(graphOf);

/** Exporters write a while loop with the largest integer of some type as its trip count. */
const MAX_TRIPS = 1e9;

const MAX_UNROLLED = 256;

const truth = (): TypedValue => bool(new Traced(scalar(1, 'f32')));

const allGuarded = (call: Call, values: readonly TypedValue[], holds: Traced, claim: string): TypedValue[] =>
  values.map(({ value, type }) => ({ value: guarded(call, value, holds, claim), type }));

/** The outputs of a branch, or why no run could take it with inputs of these shapes. */
function branchOf(call: Call, graph: GraphProto, condition: Traced): TypedValue[] | EinloomError {
  try {
    return call.context.inline(graph, { condition });
  } catch (error) {
    if (error instanceof EinloomError && error.cause instanceof ImpossibleNodeError) return error;
    throw error;
  }
}

function selected(call: Call, thenBranch: GraphProto, elseBranch: GraphProto): TypedValue[] {
  const condition = asCondition(call.x);
  const first = branchOf(call, thenBranch, condition);
  const second = branchOf(call, elseBranch, negated(condition));
  const possible = "takes the one branch that fits the inputs' shapes";
  if (!Array.isArray(first)) {
    if (!Array.isArray(second)) throw first;
    return allGuarded(call, second, negated(condition), possible);
  }
  if (!Array.isArray(second)) return allGuarded(call, first, condition, possible);
  check(first.length === second.length, 'Its branches must have equally many outputs.');
  const odd = first.findIndex(({ value }, at) => !sameShape(value.shape, second[at].value.shape));
  if (odd < 0) return first.map(({ value, type }, at) => ({ value: where(condition, value, second[at].value), type }));
  // This is how PyTorch writes "squeeze the axis if its size is 1".
  if (call.followsFromSizes(0))
    return allGuarded(call, first, condition, "finds its condition on the inputs' sizes true");
  const shapes = [first, second].map((outputs) => formatShape(outputs[odd].value.shape)).join(' and ');
  const remedy = 'Fix the inputs that decide it with `fixedInputs` or --fix';
  throw new EinloomError(
    'unsupported',
    `Its branches give the shapes ${shapes}, and only a run can choose. ${remedy}.`,
  );
}

const If = operator(
  { then_branch: GRAPH, else_branch: GRAPH },
  (call, { then_branch, else_branch }) => {
    const known = call.truthOf(asCondition(call.x));
    if (known === undefined) return selected(call, then_branch, else_branch);
    return call.context.inline(known ? then_branch : else_branch);
  },
  Infinity,
);

/** Gives the next value of each carry, and then the step's outputs. */
type Step = (carries: TypedValue[], slices: TypedValue[]) => TypedValue[];

/** `scan` on values of a graph. It gives the last value of each carry, and then the stack of each output. */
function looped(call: Call, initial: TypedValue[], sequences: TypedValue[], step: Step): TypedValue[] {
  const typedLike = (like: readonly TypedValue[], values: readonly Traced[]): TypedValue[] =>
    values.map((value, at) => ({ value, type: like[at].type }));
  const valuesOf = (list: readonly TypedValue[]): Traced[] => list.map(({ value }) => value);
  let results: TypedValue[] = [];
  const [finals, stacks] = scan(
    (carries, slices) => {
      results = call.weights.withoutLayers(() => step(typedLike(initial, carries), typedLike(sequences, slices)));
      check(results.length >= initial.length, 'Its body must give the next value of each state.');
      return [valuesOf(results.slice(0, initial.length)), valuesOf(results.slice(initial.length))];
    },
    initial.map(({ value, type }) => cast(value, computedType(type))),
    valuesOf(sequences),
  );
  return typedLike(results, [...finals, ...stacks]);
}

const moved = ({ node }: Traced, from: number, to: number): Traced => new Traced(movedAxis(node, from, to));

const backwardsIf = (direction: number | undefined, x: Traced): Traced => (direction ? flip(x, { axis: 0 }) : x);

const Scan = operator(
  {
    body: GRAPH,
    num_scan_inputs: required(intOf),
    scan_input_axes: INTS,
    scan_input_directions: INTS,
    scan_output_axes: INTS,
    scan_output_directions: INTS,
  },
  (call, settings) => {
    if (call.opset < 9) unsupported('Scan before operator set 9');
    const inputs = call.node.input.map((_, at) => call.typed(at));
    const states = inputs.length - settings.num_scan_inputs;
    check(states >= 0 && states < inputs.length, `It cannot scan ${settings.num_scan_inputs} of its inputs.`);
    const sequences = inputs.slice(states).map(({ value, type }, at) => {
      const axis = axisOf('Scan', settings.scan_input_axes?.[at] ?? 0, value.shape);
      return { value: backwardsIf(settings.scan_input_directions?.[at], moved(value, axis, 0)), type };
    });
    const results = looped(call, inputs.slice(0, states), sequences, (carries, slices) =>
      call.context.inline(settings.body, { inputs: [...carries, ...slices] }),
    );
    const stacks = results.slice(states).map(({ value, type }, at) => {
      const axis = axisOf('Scan', settings.scan_output_axes?.[at] ?? 0, value.shape);
      return { value: moved(backwardsIf(settings.scan_output_directions?.[at], value), 0, axis), type };
    });
    return [...results.slice(0, states), ...stacks];
  },
  Infinity,
);

function tripCount(call: Call): Size {
  const count = call.has(0) ? call.size(0) : Infinity;
  return typeof count === 'number' ? Math.max(count, 0) : count;
}

const firstStates = (call: Call): TypedValue[] => call.node.input.slice(2).map((_, at) => call.typed(at + 2));

/** Without an input for the first condition, a Loop heeds none. */
const firstCondition = (call: Call): Traced => (call.has(1) ? asCondition(call.input(1)) : truth().value);

/** One step of a Loop: whether to go on, the next states, and the step's outputs. */
function stepOf(call: Call, body: GraphProto, step: TypedValue, states: readonly TypedValue[], condition?: Traced) {
  const [goesOn, ...ends] = call.context.inline(body, { inputs: [step, truth(), ...states], condition });
  check(goesOn && ends.length >= states.length, 'Its body must give a condition and the next value of each state.');
  return {
    goesOn: call.has(1) ? asCondition(goesOn.value) : truth().value,
    nexts: ends.slice(0, states.length),
    outputs: ends.slice(states.length),
  };
}

/** The first carry says whether the loop still runs, and the first output whether it did at each step. */
function asScan(call: Call, body: GraphProto): TypedValue[] {
  const count = tripCount(call);
  if (typeof count === 'number' && count >= MAX_TRIPS) unsupported('A loop with no trip count');
  const steps: TypedValue = { value: iota(count, { dtype: 'i32' }), type: 'int64' };
  const initial = firstStates(call);
  const start = bool(firstCondition(call));
  let mayStop = call.truthOf(start.value) !== true;
  const [, ...results] = looped(call, [start, ...initial], [steps], ([running, ...states], [step]) => {
    const { goesOn, nexts, outputs } = stepOf(call, body, step, states, running.value);
    mayStop ||= call.truthOf(goesOn) !== true;
    const kept = states.map(({ value, type }, at) => {
      const next = nexts[at].value;
      const shapes = `${formatShape(value.shape)} to ${formatShape(next.shape)}`;
      if (!sameShape(value.shape, next.shape)) unsupported(`A state that changes its shape from ${shapes}`);
      return { value: mayStop ? where(running.value, next, value) : next, type };
    });
    return [mayStop ? bool(minimum(running.value, goesOn)) : running, ...kept, running, ...outputs];
  });
  const [ran, ...stacks] = results.slice(initial.length);
  const checked = mayStop ? allGuarded(call, stacks, min(ran.value), 'takes all its steps') : stacks;
  return [...results.slice(0, initial.length), ...checked];
}

/** Nothing unless the loop is known to take a few steps. Each has its own nodes, and knows its number and its shapes. */
function unrolled(call: Call, body: GraphProto): TypedValue[] | undefined {
  const count = tripCount(call);
  if (typeof count !== 'number') return undefined;
  let states = firstStates(call);
  let isRunning = call.truthOf(firstCondition(call));
  const steps: TypedValue[][] = [];
  while (steps.length < count && isRunning !== false) {
    if (!isRunning || steps.length === MAX_UNROLLED) return undefined;
    const { goesOn, nexts, outputs } = stepOf(call, body, call.fromSizes([steps.length], []), states);
    isRunning = call.truthOf(goesOn);
    states = nexts;
    steps.push(outputs);
  }
  const stacks = steps[0]?.map(({ type }, at) => ({ value: stack(steps.map((outputs) => outputs[at].value)), type }));
  return stacks && [...states, ...stacks];
}

const Loop = operator(
  { body: GRAPH },
  (call, { body }) => {
    try {
      return asScan(call, body);
    } catch (error) {
      const results = error instanceof EinloomError && error.code === 'unsupported' && unrolled(call, body);
      if (results) return results;
      throw error;
    }
  },
  Infinity,
);

export const CONTROL: OperatorTable = { If, Loop, Scan };
