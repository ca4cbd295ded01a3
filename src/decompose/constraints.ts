/** Reads the options `nonNegative`, `fixed`, `ridge` and `init` against the diagram of a format. */
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import type { ReadonlyStoredTensor, Tensor } from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { isList, refuse } from '../ops/arguments.js';
import { min } from '../ops/reduce.js';
import type { Constraints } from './alternation.js';
import { isComponents, weighted } from './cp-components.js';
import { type Diagram, shapesOf, usableRanks } from './diagram.js';
import { Factorized } from './factorized.js';
import type { ConstraintOptions } from './options.js';
import { requestedRanks } from './ranks.js';
import { type FitTarget, finiteValues } from './target.js';

/** The default of `ridge`. Much more would keep a fit from matching exact data that is barely enough. */
const RIDGE = 0.5;

/** Whether the options ask for more than the least-squares fit of a whole tensor. */
export function isConstrained({ mask, ids }: FitTarget, { nonNegative, init, fixed }: ConstraintOptions): boolean {
  return Boolean(mask || ids || nonNegative || init || fixed);
}

function positionsIn(diagram: Diagram, name: string, value: unknown, expected: string): number[] {
  const { format, inputs } = diagram;
  const isPosition = (at: unknown): boolean => Number.isInteger(at) && (at as number) in inputs;
  if (isList(value) && Array.from(value).every(isPosition)) return value as number[];
  return refuse(format, name, `${expected} of factors, from 0 to ${inputs.length - 1}`, value);
}

export function constraintsOf(
  diagram: Diagram,
  { nonNegative = false, fixed = [], ridge = RIDGE }: ConstraintOptions,
): Constraints {
  const held = positionsIn(diagram, 'fixed', fixed, 'a list of positions');
  const free = [...diagram.inputs.keys()].filter((at) => !held.includes(at));
  if (free.length === 0) refuse(diagram.format, 'fixed', 'some of the factors, and not all', fixed);
  if (typeof nonNegative === 'boolean') return { fixed: held, nonNegative: nonNegative ? free : [], ridge };
  const bounded = positionsIn(diagram, 'nonNegative', nonNegative, 'true, false or a list of positions');
  return { fixed: held, nonNegative: bounded, ridge };
}

/** The factors of `init` in f64, with a gap for each that is left out. */
export function givenFactors(
  diagram: Diagram,
  { init }: ConstraintOptions,
  constraints: Constraints,
): (Tensor | undefined)[] {
  const { format, inputs } = diagram;
  const given = format === 'cp' && isComponents(init) ? weighted(init) : init;
  const list: unknown = given instanceof Factorized ? given.factors : (given ?? inputs.map(() => undefined));
  if (!isList(list) || list.length !== inputs.length) {
    refuse(format, 'init', `a fit or a list with ${inputs.length} factors`, list);
  }
  return Array.from(list as (TensorLike | ReadonlyStoredTensor | undefined)[], (factor, at) => {
    const what = `factor ${at} of \`init\``;
    if (factor === undefined && !constraints.fixed.includes(at)) return undefined;
    if (factor === undefined)
      throw new EinloomError('argument', `${format}: factor ${at} is fixed, so \`init\` must give it.`);
    const { x } = finiteValues(format, factor, what);
    if (!constraints.nonNegative.includes(at) || min(x).data[0] >= 0) return x;
    throw new EinloomError('argument', `${format}: ${what} has a negative entry, which \`nonNegative\` forbids.`);
  });
}

/** The ranks that given factors have. `rank` must agree with them, and supplies any that they leave open. */
export function ranksOfGiven(
  diagram: Diagram,
  given: readonly (Tensor | undefined)[],
  options: ConstraintOptions,
): number[] {
  const { format, inputs, bonds } = diagram;
  if (options.ratio !== undefined || options.rank === 'evbmf') {
    throw new EinloomError('argument', `${format} takes its ranks from \`init\`, and so no \`ratio\` or 'evbmf'.`);
  }
  const requested = requestedRanks(format, diagram, options);
  const usable = requested && usableRanks(diagram, requested);
  const ranks = bonds.map((bond, k) => {
    const holder = inputs.findIndex((labels, at) => given[at] && labels.includes(bond));
    const rank = given[holder]?.shape[inputs[holder].indexOf(bond)];
    // A fit that was asked for the same ranks may have lowered them.
    if (requested && usable) return rank === usable[k] ? usable[k] : requested[k];
    if (holder >= 0) return rank ?? 1;
    throw new EinloomError('argument', `${format} needs \`rank\`, since \`init\` does not show all the ranks.`);
  });
  for (const [at, shape] of shapesOf(diagram, ranks).entries()) {
    const found = given[at]?.shape ?? shape;
    if (sameShape(found, shape)) continue;
    const shapes = `must have shape ${formatShape(shape)}, but has ${formatShape(found)}`;
    throw new EinloomError('shape', `${format}: factor ${at} of \`init\` ${shapes}.`);
  }
  return ranks;
}
