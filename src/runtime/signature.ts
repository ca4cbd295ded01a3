/** Checks what a caller passes against what a program declares, in the caller's own names. */
import { type DimSource, dimSources, doubtfulSizesOf } from '../ir/dims.js';
import { ARRAYS, type ElementType } from '../ir/dtype.js';
import { EinloomError, suggestion } from '../ir/errors.js';
import type { InputNode, Role } from '../ir/node.js';
import type { Program } from '../ir/program.js';
import { evaluate, formatShape, formatSize, type Size } from '../ir/size.js';
import { checkTensor, describeValue, elementCount, type Tensor } from '../ir/tensor.js';
import type { Dims } from './backend.js';

/** An input, a param, a state or an output. */
export interface Port {
  readonly name: string;
  readonly shape: readonly Size[];
  readonly dtype: ElementType;
}

export type Values = Readonly<Record<string, unknown>>;

export const NO_DIMS: Dims = new Map();

const TITLES = { input: 'Input', param: 'Param', state: 'State', output: 'Output' };

export function portTitle(role: keyof typeof TITLES, name: string): string {
  return `${TITLES[role]} '${name}'`;
}

export function inputsOf(program: Program, role: Role): InputNode[] {
  return program.inputs.filter((node) => node.role === role);
}

export function shapeAt(shape: readonly Size[], dims: Dims): number[] {
  return shape.map((size) => evaluate(size, dims));
}

/** The value given for each port. An unknown name is refused, since it is usually a misspelt one. */
export function pick(ports: readonly Port[], values: Values, role: keyof typeof TITLES, isComplete = true): unknown[] {
  if (typeof values !== 'object' || values === null || Array.isArray(values)) {
    const expected = `an object, { ${ports.map((port) => port.name).join(', ')} }`;
    throw new EinloomError('argument', `The ${role}s must be ${expected}, but are ${describeValue(values)}.`);
  }
  const picked = ports.map(({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined));
  const keys = Object.keys(values);
  if (keys.length === ports.length && !picked.includes(undefined)) return picked;
  const names = ports.map((port) => port.name);
  const unknown = keys.find((key) => !names.includes(key));
  if (unknown !== undefined) {
    throw new EinloomError('name', `The kernel has no ${role} '${unknown}'.${suggestion(unknown, names)}`);
  }
  if (!isComplete) return picked;
  const { name, shape } = ports[picked.indexOf(undefined)];
  throw new EinloomError('name', `${portTitle(role, name)}, of shape ${formatShape(shape)}, was not given.`);
}

export function checkType(found: ElementType, port: Port, title: string): void {
  if (found !== port.dtype) throw new EinloomError('dtype', `${title} must be ${port.dtype}, but is ${found}.`);
}

/** Checks that a value is a well-formed tensor of the port's type. */
export function checkData(value: unknown, port: Port, role: keyof typeof TITLES): Tensor {
  const tensor = value as Tensor;
  // The usual case, without building the words for an error. `checkPortShape` then vouches for the sizes.
  const isPlain = tensor?.data instanceof ARRAYS[port.dtype] && tensor.data.BYTES_PER_ELEMENT >= 4;
  if (isPlain && Array.isArray(tensor.shape) && tensor.data.length === elementCount(tensor.shape)) return tensor;
  const title = portTitle(role, port.name);
  checkType(checkTensor(value, title), port, title);
  return tensor;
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
  throw new EinloomError('shape', `${problem}${detail}.`);
}

/** What a program takes and gives on each run. */
export class Signature {
  readonly inputs: readonly InputNode[];
  readonly outputs: readonly Port[];
  private readonly sources: readonly DimSource[];
  private readonly doubtful: readonly Size[];

  constructor(program: Program) {
    this.inputs = inputsOf(program, 'input');
    this.outputs = program.outputs.map(({ name, node }) => ({ name, shape: node.shape, dtype: node.dtype }));
    this.sources = dimSources(program);
    this.doubtful = doubtfulSizesOf(program);
  }

  /** Finds the open dimensions from the inputs' shapes, and checks all the shapes. */
  solve(inputs: readonly { readonly shape: readonly number[] }[]): Dims {
    const dims = this.sources.length === 0 ? NO_DIMS : this.solveDims(inputs);
    for (let at = 0; at < inputs.length; at++) checkPortShape(inputs[at].shape, this.inputs[at], 'input', dims);
    for (const size of this.doubtful) {
      if (evaluate(size, dims) >= 0) continue;
      const problem = `a size of ${formatSize(size)} would be ${evaluate(size, dims)}`;
      throw new EinloomError('shape', `The inputs are too small: ${problem}.`);
    }
    return dims;
  }

  private solveDims(inputs: readonly { readonly shape: readonly number[] }[]): Dims {
    const dims = new Map<string, number>();
    for (const { dim, input, axis, scale, rest } of this.sources) {
      const { shape } = inputs[this.inputs.indexOf(input)];
      const size = (shape[axis] - evaluate(rest, dims)) / (evaluate(scale, dims) || 1);
      if (!Number.isInteger(size) || size < 0) {
        const problem = `must have shape ${formatShape(input.shape)}, but has shape [${shape.join(', ')}]`;
        throw new EinloomError('shape', `${portTitle('input', input.name)} ${problem}.`);
      }
      dims.set(dim.name, size);
    }
    return dims;
  }
}
