/** Parts of the error message for a run that does not fit in memory, on any target. */
import type { Port } from '../ir/signature.js';
import { formatShape, openDimsOf } from '../ir/size.js';
import type { Dims } from './backend.js';
import { shapeAt } from './checks.js';

/** A tensor's name and shape. An intermediate that the program does not name has the name ''. */
export function describeBuffer({ name, shape }: Pick<Port, 'name' | 'shape'>, dims: Dims): string {
  return `${name ? `'${name}'` : 'an intermediate'}, of shape ${formatShape(shapeAt(shape, dims))}`;
}

/** What to do about a tensor of this shape. `isOrderFixed` is as in a manifest. */
export function adviceFor({ shape }: Pick<Port, 'shape'>, dims: Dims, isOrderFixed = false): string {
  const open = openDimsOf(shape).filter(({ name }) => dims.get(name));
  if (open.length === 0) return 'Use smaller tensors, or do the work in parts.';
  const sizes = open.map(({ name }) => `${name} = ${dims.get(name)}`).join(', ');
  const hints = open.map(({ name, hint }) => `${name} ~ ${hint}`).join(', ');
  const remedy = isOrderFixed
    ? 'A generated module keeps the order of contraction that suits its hints. Generate it with hints nearer these sizes, or use smaller inputs'
    : 'Use smaller inputs';
  return `That is ${formatShape(shape)} with ${sizes}, in a kernel planned for the hint ${hints}. ${remedy}.`;
}
