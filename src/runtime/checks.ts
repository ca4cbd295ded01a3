/** Checks what a caller passes against what a program declares, in the caller's own names. */

import { ARRAYS, isComplexType, isStoredType } from '../base/dtype.js';
import { alternatives, EinloomError } from '../base/errors.js';
import { asTarget, asTensor } from '../base/foreign.js';
import { checkLimit } from '../base/limits.js';
import {
  checkAnyTensor,
  checkTensor,
  copyData,
  copyOf,
  describeValue,
  elementCount,
  isComplexTensor,
  isForeign,
  notReal,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import { layoutAdvice } from '../ir/channels.js';
import type { Port, Signature } from '../ir/signature.js';
import { evaluate, formatShape, formatSize, type Size } from '../ir/size.js';
import type { Data, Dims } from './backend.js';

export type NamedValues = Readonly<Record<string, unknown>>;

export const NO_DIMS: Dims = new Map();

const TITLES = { input: 'Input', param: 'Param', state: 'State', output: 'Output' };

export function portTitle(role: keyof typeof TITLES, name: string): string {
  return `${TITLES[role]} '${name}'`;
}

export function shapeAt(shape: readonly Size[], dims: Dims): number[] {
  return shape.map((size) => evaluate(size, dims));
}

/** The value given for each port. An unknown name is refused, since it is usually a misspelled one. */
export function pick(
  ports: readonly Port[],
  values: NamedValues,
  role: keyof typeof TITLES,
  isComplete = true,
  owner = 'kernel',
): unknown[] {
  if (
    typeof values !== 'object' ||
    values === null ||
    Array.isArray(values) ||
    values instanceof Map ||
    (ArrayBuffer.isView(values.data) && 'shape' in values)
  ) {
    const expected = `an object, { ${ports.map((port) => port.name).join(', ')} }`;
    throw new EinloomError('argument', `The ${role}s must be ${expected}, but are ${describeValue(values)}.`);
  }
  const picked = ports.map(({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined));
  const keys = Object.keys(values);
  if (keys.length === ports.length && !picked.includes(undefined)) return picked;
  const places = new Map(ports.map(({ name }, at) => [name, at]));
  for (const key of keys.filter((name) => !places.has(name))) {
    // A spec's names are in NFC, which the caller's own file may not be.
    const at = places.get(key.normalize());
    if (at === undefined || picked[at] !== undefined)
      throw new EinloomError(
        'name',
        `The ${owner} has no ${role} '${key}'.${alternatives(key, places.keys(), `${role}s`)}`,
      );
    picked[at] = values[key];
  }
  if (!isComplete || !picked.includes(undefined)) return picked;
  const { name, shape } = ports[picked.indexOf(undefined)];
  throw new EinloomError('name', `${portTitle(role, name)}, of shape ${formatShape(shape)}, was not given.`);
}

/** Bytes that name no type as a u8 tensor. An `ImageData` has the shape `[height, width, 4]`. Any other value stays as it is. */
export function asPixels<T>(value: T): T {
  const { data, dtype, height, width, dims, shape = dims ?? [height, width, 4], ...layout } = Object(value);
  if (dtype !== undefined || !/^Uint8/.test(data?.[Symbol.toStringTag])) return value;
  return { ...layout, dtype: 'u8', data: new Uint8Array(data.buffer, data.byteOffset, data.length), shape } as T;
}

/** Checks that a value is a well-formed tensor of the port's type, and gives it as a plain one. */
export function checkData(source: unknown, port: Port, role: keyof typeof TITLES): Tensor {
  const given = port.dtype === 'u8' ? asPixels(source) : source;
  const value = isForeign(given) ? (role === 'output' ? asTarget : asTensor)(given, portTitle(role, port.name)) : given;
  const tensor = value as Tensor;
  // The usual case, without building the words for an error. `checkPortShape` then vouches for the sizes.
  const isReal = !isComplexType(port.dtype) && !isComplexTensor(tensor);
  const isPlain = isReal && tensor?.data instanceof ARRAYS[port.dtype] && tensor.data.BYTES_PER_ELEMENT >= 4;
  if (isPlain && Array.isArray(tensor.shape) && tensor.data.length === elementCount(tensor.shape)) return tensor;
  const title = portTitle(role, port.name);
  const found = checkAnyTensor(value, title);
  if (found === port.dtype) return tensor;
  if (isComplexType(found) && !isComplexType(port.dtype)) throw notReal(title, found);
  const remedy =
    isStoredType(port.dtype) || isComplexType(port.dtype)
      ? `{ dtype: '${port.dtype}', data, shape }`
      : `data in ${describeValue(new ARRAYS[port.dtype](0))}`;
  throw new EinloomError('dtype', `${title} must be ${port.dtype}, but is ${found}. It needs ${remedy}.`);
}

export function checkPortShape(found: readonly number[], port: Port, role: keyof typeof TITLES, dims: Dims): void {
  const { shape } = port;
  let axis = 0;
  while (axis < shape.length && found[axis] === evaluate(shape[axis], dims)) axis++;
  if (axis === shape.length && found.length === axis) return;
  const given = [...dims].map(([name, size]) => `${name} = ${size}`).join(', ');
  const isOpen = given && shape.some((size) => typeof size !== 'number');
  const expected = `${formatShape(shape)}${isOpen ? ` with ${given}` : ''}`;
  const problem = `${portTitle(role, port.name)} must have shape ${expected}, but has shape [${found.join(', ')}]`;
  const isAxis = found.length === shape.length;
  const detail = isAxis ? `: axis ${axis} has size ${found[axis]}, not ${evaluate(shape[axis], dims)}` : '';
  throw new EinloomError(
    'shape',
    `${problem}${detail}.${role === 'input' ? layoutAdvice(port.name, found, shape) : ''}`,
  );
}

type Shaped = { readonly shape: readonly number[] };

function solveDims(signature: Signature, inputs: readonly Shaped[]): Dims {
  const dims = new Map<string, number>();
  for (const { dim, input, axis, scale, rest } of signature.dims) {
    const { shape } = inputs[input];
    const port = signature.input[input];
    const size = (shape[axis] - evaluate(rest, dims)) / (evaluate(scale, dims) || 1);
    if (!Number.isInteger(size) || size < 0) {
      const problem = `must have shape ${formatShape(port.shape)}, but has shape [${shape.join(', ')}]`;
      const advice = layoutAdvice(port.name, shape, port.shape);
      throw new EinloomError('shape', `${portTitle('input', port.name)} ${problem}.${advice}`);
    }
    dims.set(dim.name, size);
  }
  return dims;
}

/** Finds the open dimensions from the inputs' shapes, and checks all those shapes. */
export function checkShapes(signature: Signature, inputs: readonly Shaped[]): Dims {
  const dims = signature.dims.length === 0 ? NO_DIMS : solveDims(signature, inputs);
  for (let at = 0; at < inputs.length; at++) checkPortShape(inputs[at].shape, signature.input[at], 'input', dims);
  for (const size of signature.nonNegativeSizes) {
    if (evaluate(size, dims) >= 0) continue;
    const problem = `a size of ${formatSize(size)} would be ${evaluate(size, dims)}`;
    throw new EinloomError('shape', `The inputs are too small: ${problem}.`);
  }
  for (const reach of signature.reaches) checkLimit(evaluate(reach, dims), 'positions along an axis');
  return dims;
}

/** A tensor for a port whose shape is known. */
export function checkValue(value: unknown, port: Port, role: keyof typeof TITLES, dims = NO_DIMS): Tensor {
  const tensor = checkData(value, port, role);
  checkPortShape(tensor.shape, port, role, dims);
  return tensor;
}

/** The checked scale of a value, if it is a stored tensor that has one. */
export function scaleOf(value: Tensor | StoredTensor, what: string): Tensor | undefined {
  if (!('scale' in value) || value.scale === undefined || value.data.BYTES_PER_ELEMENT > 2) return undefined;
  const { shape } = value;
  const title = `The scale of ${what[0].toLowerCase()}${what.slice(1)}`;
  const scale = asTensor(value.scale, title);
  if (checkTensor(scale, title) !== 'f32') throw new EinloomError('dtype', `${title} must be f32.`);
  const divides = scale.shape.length === shape.length && shape.every((size, at) => size % scale.shape[at] === 0);
  if (divides || scale.shape.length === 0) return scale;
  const rule = `must be a scalar, or have sizes that divide ${formatShape(shape)}`;
  throw new EinloomError('shape', `${title} ${rule}, but has shape ${formatShape(scale.shape)}.`);
}

/** Checked values for a program's params. */
export interface Params {
  /** The data of each param, and then that of each scale. */
  readonly data: readonly Data[];
  /** The shape of each scale, by the name of its param. */
  readonly scales: ReadonlyMap<string, readonly number[]>;
}

export function checkParams(ports: readonly Port[], values: NamedValues): Params {
  const tensors = pick(ports, values, 'param').map((value, at) => checkValue(value, ports[at], 'param'));
  const scales = ports.flatMap(({ name }, at) => {
    const scale = scaleOf(tensors[at], portTitle('param', name));
    return scale ? [{ name, data: scale.data, shape: [...scale.shape] }] : [];
  });
  return {
    data: [...tensors, ...scales].map(({ data }) => data),
    scales: new Map(scales.map(({ name, shape }) => [name, shape])),
  };
}

/** For a caller that binds them after an await, when the given arrays may have changed. */
export function copyParams({ data, scales }: Params): Params {
  return { data: data.map(copyData), scales };
}

/** The checked tensors of the state that is given, by name. */
export function checkState(ports: readonly Port[], values: NamedValues): [string, Tensor][] {
  return pick(ports, values, 'state', false).flatMap((value, at): [string, Tensor][] =>
    value === undefined ? [] : [[ports[at].name, checkValue(value, ports[at], 'state')]],
  );
}

/** As `copyParams`, for the first values of the state. */
export function copyState(ports: readonly Port[], values: NamedValues = {}): NamedValues {
  return Object.fromEntries(checkState(ports, values).map(([name, tensor]) => [name, copyOf(tensor)]));
}

/** Scales are compiled in, so new params must have theirs in the same shapes. */
export function checkScales({ scales }: Params, compiled: Params['scales']): void {
  const describe = (shape?: readonly number[]): string =>
    shape ? `a scale of shape ${formatShape(shape)}` : 'no scale';
  for (const name of [...scales.keys(), ...compiled.keys()]) {
    const found = describe(scales.get(name));
    const expected = describe(compiled.get(name));
    if (found === expected) continue;
    throw new EinloomError('shape', `${portTitle('param', name)} has ${found}, but was compiled with ${expected}.`);
  }
}
