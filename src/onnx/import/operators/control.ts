/**
 * Branches and loops. A program has no jumps: an If that is not decided before a run computes both branches and selects
 * one, and a Loop that may stop early takes all its steps, of which the late ones change nothing.
 */

import { EinloomError } from '../../../base/errors.js';
import { scalar } from '../../../ir/build.js';
import { formatShape, type Size, sameShape } from '../../../ir/size.js';
import { movedAxis } from '../../../ops/along.js';
import { axisOf } from '../../../ops/arguments.js';
import { cast, minimum, where } from '../../../ops/elementwise.js';
import { flip, iota } from '../../../ops/rearrange.js';
import { min } from '../../../ops/reduce.js';
import { scan } from '../../../ops/scan.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { graphOf, intOf } from '../../nodes.js';
import type { GraphProto } from '../../schema.js';
import { type Call, check, ImpossibleNodeError, unsupported } from '../call.js';
import { asCondition, guarded, negated } from '../guard.js';
import { INTS, type OperatorTable, operator, required } from '../operator.js';
import { computedType, type TypedValue } from '../values.js';

const GRAPH = required(graphOf);

/** Exporters write a while loop with the largest integer of some type as its trip count. */
const MAX_TRIPS = 1e9;

const truth = (): Traced => new Traced(scalar(1, 'f32'));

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
    const [known] = call.known(0) ?? [];
    if (typeof known !== 'number') return selected(call, then_branch, else_branch);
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
  if (typeof count !== 'number') return count;
  return count < MAX_TRIPS ? Math.max(count, 0) : unsupported('A loop with no trip count');
}

/** The first carry says whether the loop still runs, and the first output whether it did at each step. */
const Loop = operator(
  { body: GRAPH },
  (call, { body }) => {
    const steps: TypedValue = { value: iota(tripCount(call), { dtype: 'i32' }), type: 'int64' };
    const initial = call.node.input.slice(2).map((_, at) => call.typed(at + 2));
    const always: TypedValue = { value: truth(), type: 'bool' };
    const start = call.has(1) ? { ...always, value: asCondition(call.input(1)) } : always;
    let mayStop = !call.isTrue(start.value);
    const [, ...results] = looped(call, [start, ...initial], [steps], ([running, ...carries], [step]) => {
      const inputs = [step, always, ...carries];
      const [goesOn, ...ends] = call.context.inline(body, { inputs, condition: running.value });
      check(
        goesOn && ends.length >= carries.length,
        'Its body must give a condition and the next value of each state.',
      );
      mayStop ||= call.has(1) && !call.isTrue(goesOn.value);
      const nexts = carries.map(({ value, type }, at) => {
        const next = ends[at].value;
        const shapes = `${formatShape(value.shape)} to ${formatShape(next.shape)}`;
        if (!sameShape(value.shape, next.shape)) unsupported(`A state that changes its shape from ${shapes}`);
        return { value: mayStop ? where(running.value, next, value) : next, type };
      });
      const stillRunning = mayStop ? { ...running, value: minimum(running.value, asCondition(goesOn.value)) } : running;
      return [stillRunning, ...nexts, running, ...ends.slice(carries.length)];
    });
    const [ran, ...stacks] = results.slice(initial.length);
    const checked = mayStop ? allGuarded(call, stacks, min(ran.value), 'takes all its steps') : stacks;
    return [...results.slice(0, initial.length), ...checked];
  },
  Infinity,
);

export const CONTROL: OperatorTable = { If, Loop, Scan };
