/** Inputs whose values are given with the file. Each becomes an initializer, so that what depends on it folds away. */

import { EinloomError, suggestion } from '../../base/errors.js';
import { asTensor, type TensorLike } from '../../base/foreign.js';
import { checkTensor, type Tensor } from '../../base/tensor.js';
import { type ByName, entriesOf, printable } from '../../io/bytes.js';
import { formatShape } from '../../ir/size.js';
import { requiredInputs } from '../graph.js';
import type { ModelProto, TensorProto, ValueInfoProto } from '../schema.js';
import { encodeTensor, typeOf } from '../tensors.js';

/** One number, a list of the elements in row-major order, or a tensor. */
export type FixedInput = number | readonly number[] | Tensor | TensorLike;

/** Numbers take the declared shape, in which one symbolic size may follow from their count. */
function inShape(numbers: readonly number[], declared: readonly (number | undefined)[]): Tensor {
  const known = declared.reduce((count: number, size) => count * (size ?? 1), 1);
  const open = declared.indexOf(undefined);
  const shape = declared.map((size, axis) => size ?? (axis === open ? numbers.length / known : 1));
  const fits = shape.every(Number.isInteger) && (open >= 0 || known === numbers.length);
  return { data: Float64Array.from(numbers), shape: fits ? shape : [numbers.length] };
}

function initializerFor({ name, type: declared }: ValueInfoProto, value: FixedInput): TensorProto {
  const title = `The fixed input '${printable(name)}'`;
  const { elemType = 0, shape } = declared?.tensorType ?? {};
  const type = typeOf(elemType);
  if (!type) throw new EinloomError('unsupported', `${title} is not a tensor of numbers.`);
  const sizes = shape?.dim.map(({ dimValue = -1 }) => (dimValue >= 0 ? dimValue : undefined));
  const list: unknown = typeof value === 'number' ? [value] : value;
  const isList = Array.isArray(list) && list.every((element) => typeof element === 'number');
  const unknownShape = typeof value === 'number' ? [] : [undefined];
  const tensor = isList ? inShape(list, sizes ?? unknownShape) : (asTensor(value as TensorLike, title) as Tensor);
  if (!['f32', 'f64', 'i32'].includes(checkTensor(tensor, title)))
    throw new EinloomError('dtype', `${title} must be f32, f64 or i32.`);
  const fits = (size: number | undefined, axis: number): boolean => size === undefined || size === tensor.shape[axis];
  if (!sizes || (sizes.length === tensor.shape.length && sizes.every(fits))) return encodeTensor(name, tensor, type);
  const wanted = `[${sizes.map((size) => size ?? '?').join(', ')}]`;
  throw new EinloomError('shape', `${title} must have shape ${wanted}, but has shape ${formatShape(tensor.shape)}.`);
}

export function withFixedInputs(proto: ModelProto, values: ByName<FixedInput> = {}): ModelProto {
  const { graph } = proto;
  const inputs = new Map(requiredInputs(graph).map((input) => [input.name, input]));
  const added = entriesOf(values, '`fixedInputs`').map(([name, value]) => {
    const input = inputs.get(name);
    if (input) return initializerFor(input, value);
    throw new EinloomError('name', `The model has no input '${name}' to fix.${suggestion(name, inputs.keys())}`);
  });
  return { ...proto, graph: { ...graph, initializer: [...graph.initializer, ...added] } };
}
