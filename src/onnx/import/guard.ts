/** Conditions that an import has to assume, and that each run checks. */

import { cast, equal, mul } from '../../ops/elementwise.js';
import { gather } from '../../ops/lookup.js';
import { reshape } from '../../ops/reshape.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { describeNode } from '../nodes.js';
import type { Call } from './call.js';

/** A boolean of one element, as an f32 scalar. */
export const asCondition = (x: Traced): Traced => cast(reshape(x, []), 'f32');

export const negated = (condition: Traced): Traced => equal(condition, 0);

/**
 * `x`, in a run that stops if it reaches the node while `holds` is false. A lookup outside its axis is what stops a run
 * on every target, so `x` is looked up in a list of one. `claim` ends the sentence "the check that this node...".
 */
export function guarded(call: Call, x: Traced, holds: Traced, claim: string): Traced {
  const { isReached } = call.context;
  const fails = isReached ? mul(negated(holds), isReached) : negated(holds);
  const position = cast(fails, 'i32');
  position.node.label = `the check that ${describeNode(call.node)} ${claim}`;
  return gather(reshape(x, [1, ...x.shape]), position);
}
