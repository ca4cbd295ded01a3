/** Turns a function over traced values into a program. */

import { DTYPES, type DType, type ElementType, isStoredType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { asTensor, type Pixels, type TensorLike } from '../../base/foreign.js';
import { checkChoice, checkRecord } from '../../base/options.js';
import {
  checkAnyTensor,
  checkShape,
  describeValue,
  type ReadonlyStoredTensor,
  type Tensor,
} from '../../base/tensor.js';
import { cast, expanded, input } from '../../ir/build.js';
import type { InputNode, Node, Role } from '../../ir/node.js';
import { type Named, nodesOf, type Program } from '../../ir/program.js';
import { formatShape, formatSize, isOpen, type Size, sameShape } from '../../ir/size.js';
import { asPixels, portTitle } from '../checks.js';
import { nodesFor, type Value } from './lift.js';
import { Traced } from './traced.js';

/** An input's shape, which may hold open sizes made by `dim`; that with a type, if not f32; or a sample tensor. */
export type InputType =
  readonly Size[] | { readonly shape: readonly Size[]; readonly dtype?: DType | 'u8' } | TensorLike | Pixels;

export interface Declarations {
  readonly inputs?: Readonly<Record<string, InputType>>;
  readonly params?: Readonly<Record<string, TensorLike | ReadonlyStoredTensor>>;
  readonly state?: Readonly<Record<string, TensorLike>>;
}

export type TracedFunction = (values: Record<string, Traced>) => Readonly<Record<string, Value>>;

const describeSize = (size: Size): string => (isOpen(size) ? formatSize(size) : describeValue(size));

function declare(name: string, type: InputType | ReadonlyStoredTensor, role: Role): InputNode {
  const title = portTitle(role, name);
  if (role !== 'input' || (type as Tensor)?.data) {
    const tensor = asTensor(role === 'input' ? asPixels(type as TensorLike) : (type as TensorLike), title);
    const dtype = checkAnyTensor(tensor, title);
    if (role === 'state' && isStoredType(dtype)) {
      throw new EinloomError('dtype', `${title} is ${dtype}, but state cannot be in a stored type.`);
    }
    return input(name, [...tensor.shape], dtype, role);
  }
  const { shape, dtype = 'f32' } = (Array.isArray(type) ? { shape: type } : Object(type)) as {
    shape: Size[];
    dtype?: ElementType;
  };
  if (Array.isArray(shape) && shape.some((size: unknown) => typeof size === 'string' || size === -1 || size === null)) {
    const problem = `${title} needs a shape of whole numbers from 0 up, but has [${shape.map(describeSize).join(', ')}]`;
    throw new EinloomError('shape', `${problem}. Leave a size open with dim(name, hint).`);
  }
  checkShape(Array.isArray(shape) ? shape.map((size) => (isOpen(size) ? 1 : size)) : type, title);
  checkChoice(dtype, [...DTYPES, 'u8'], 'dtype');
  return input(name, [...shape], dtype);
}

export function declareAll({ inputs = {}, params = {}, state = {} }: Declarations): InputNode[] {
  checkRecord(inputs, 'inputs', '{ x: [2, 3] }');
  checkRecord(params, 'params', '{ w }');
  checkRecord(state, 'state', '{ w }');
  const nodes = Object.entries({ input: inputs, param: params, state }).flatMap(([role, types]) =>
    Object.entries<InputType | ReadonlyStoredTensor>(types).map(([name, type]) => declare(name, type, role as Role)),
  );
  const names = new Set<string>();
  for (const { name } of nodes) {
    if (names.has(name)) throw new EinloomError('name', `'${name}' is given in two of inputs, params and state.`);
    names.add(name);
  }
  return nodes;
}

export function resultsOf(returned: unknown): Named[] {
  const prototype = typeof returned === 'object' && returned !== null && Object.getPrototypeOf(returned);
  if (prototype !== Object.prototype && prototype !== null) {
    const expected = 'an object of named results, such as { y }';
    throw new EinloomError('argument', `The function must return ${expected}, but gave ${describeValue(returned)}.`);
  }
  return Object.entries(returned as Record<string, Value>).map(([name, given]) => {
    const value = asTensor(given, portTitle('output', name));
    if (!(value instanceof Traced) && typeof value !== 'number') checkAnyTensor(value, portTitle('output', name));
    return { name, node: nodesFor([value])[0] };
  });
}

function updateOf(state: InputNode, next: Node): Named {
  if (sameShape(state.shape, next.shape)) return { name: state.name, node: cast(next, state.dtype as DType) };
  const shapes = `${formatShape(state.shape)}, but its next value has shape ${formatShape(next.shape)}`;
  throw new EinloomError('shape', `${portTitle('state', state.name)} has shape ${shapes}.`);
}

/** Calls the function. If it fails on a value after reading a name that was not declared, the error says so. */
function resultsFor(fn: TracedFunction, inputs: readonly InputNode[]): Named[] {
  let undeclared: string | undefined;
  const values = new Proxy(Object.fromEntries(inputs.map((node) => [node.name, new Traced(expanded(node))])), {
    get(target, name) {
      if (typeof name === 'string' && !(name in target)) undeclared ??= name;
      return Reflect.get(target, name);
    },
  });
  try {
    return resultsOf(fn(values));
  } catch (cause) {
    if (undeclared === undefined || !(cause instanceof EinloomError && cause.code === 'argument')) throw cause;
    const note = `The function reads '${undeclared}', which is in none of \`inputs\`, \`params\` and \`state\`.`;
    throw new EinloomError('argument', `${cause.message} ${note}`, { cause });
  }
}

/** A result that has the name of a state is that state's next value. */
export function trace(fn: TracedFunction, declarations: Declarations): Program {
  const inputs = declareAll(declarations);
  const results = resultsFor(fn, inputs);
  const state = new Map(inputs.filter((node) => node.role === 'state').map((node) => [node.name, node]));
  const program = {
    inputs,
    outputs: results.filter(({ name }) => !state.has(name)),
    updates: results.flatMap(({ name, node }) => (state.has(name) ? updateOf(state.get(name) as InputNode, node) : [])),
  };
  const own = new Set<Node>(inputs);
  const stray = nodesOf(program).find((node): node is InputNode => node.kind === 'input' && !own.has(node));
  if (!stray) return program;
  throw new EinloomError('argument', `The traced value '${stray.name}' belongs to another call of compile.`);
}
