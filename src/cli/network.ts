/** The inputs of `einloom contract`: a network as cotengra writes it, and its arrays as NumPy saves them. */
import {
  ARRAYS,
  type ComplexType,
  complexTypeOf,
  type FloatType,
  isComplexType,
  realTypeOf,
  resultType,
} from '../base/dtype.js';
import { EinloomError, suggestion } from '../base/errors.js';
import { describeValue, isComplexTensor, type Tensor, tensorOf, typeOfTensor } from '../base/tensor.js';
import { fileError, isRecord, listed, printable } from '../io/bytes.js';
import { finish } from '../io/source.js';
import type { Label, LabelLists } from '../ir/notation/labels.js';
import { formatShape } from '../ir/size.js';
import { openTensorFile, readJson } from './files.js';

const KEYS = ['inputs', 'output', 'size_dict'];

export interface NetworkFile {
  readonly path: string;
  readonly expression: LabelLists;
  /** From `size_dict`. JSON has only strings for keys, so an integer label is written as one. */
  readonly sizes: ReadonlyMap<string, number | undefined>;
}

const shown = (value: unknown): string => printable(describeValue(value));

/** A list of labels, or a string with a label for each character, as cotengra takes them. */
function labelsIn(path: string, value: unknown, where: string): Label[] {
  if (typeof value === 'string') return [...value];
  if (!Array.isArray(value)) throw fileError(path, `needs a list of labels for ${where}, but has ${shown(value)}`);
  const odd = value.findIndex((label) => typeof label !== 'string' && !Number.isSafeInteger(label));
  if (odd < 0) return value;
  throw fileError(path, `has ${shown(value[odd])} in ${where}, but a label must be a string, or an integer below 2^53`);
}

function sizesIn(path: string, value: unknown, labels: readonly Label[]): NetworkFile['sizes'] {
  if (!isRecord(value))
    throw fileError(path, `needs an object for size_dict, such as { "a": 2 }, but has ${shown(value)}`);
  for (const [label, size] of Object.entries(value)) {
    if (Number.isSafeInteger(size) && (size as number) >= 0) continue;
    throw fileError(
      path,
      `gives '${printable(label)}' the size ${shown(size)}, but a size must be a whole number from 0 up`,
    );
  }
  const given = new Map(Object.entries(value as Record<string, number>));
  // Labels themselves are never normalized, since that would merge some of the symbols that cotengra generates.
  return new Map(labels.map(String).map((label) => [label, given.get(label) ?? given.get(label.normalize())]));
}

export function readNetwork(path: string): NetworkFile {
  const json = readJson(path);
  if (!isRecord(json) || !Array.isArray(json.inputs) || json.inputs.length === 0)
    throw fileError(path, 'is not a network, such as { "inputs": [["a", "b"], ["b", "c"]], "output": ["a", "c"] }');
  // Other keys are the file's own business, but a misspelled `output` would change the result.
  const absent = KEYS.filter((key) => !(key in json));
  for (const key of Object.keys(json).filter((own) => !KEYS.includes(own))) {
    const advice = suggestion(key, absent);
    if (advice)
      throw new EinloomError('file', `${fileError(path, `has the key '${printable(key)}'`).message}${advice}`);
  }
  const inputs = json.inputs.map((labels, at) => labelsIn(path, labels, `inputs[${at}]`));
  const output = json.output === undefined || json.output === null ? undefined : labelsIn(path, json.output, 'output');
  return { path, expression: { inputs, output }, sizes: sizesIn(path, json.size_dict ?? {}, inputs.flat()) };
}

/** The shapes that `size_dict` gives the inputs. */
export function declaredShapes({ path, expression, sizes }: NetworkFile): number[][] {
  const unsized = new Set(
    expression.inputs
      .flat()
      .map(String)
      .filter((label) => sizes.get(label) === undefined),
  );
  if (unsized.size > 0)
    throw fileError(path, `has no size for ${listed(unsized)}. Give them in size_dict, or give the tensors`);
  return expression.inputs.map((labels) => labels.map((label) => sizes.get(String(label)) as number));
}

function checkShape({ path, expression, sizes }: NetworkFile, input: number, { shape }: Tensor, title: string): void {
  const labels = expression.inputs[input].map(String);
  const has = `${title} has shape ${formatShape(shape)}, but ${path}`;
  if (shape.length !== labels.length)
    throw new EinloomError('shape', `${has} gives input ${input} the labels ${listed(labels)}.`);
  const wrong = labels.find((label, axis) => (sizes.get(label) ?? shape[axis]) !== shape[axis]);
  if (wrong !== undefined)
    throw new EinloomError('shape', `${has} gives '${printable(wrong)}' the size ${sizes.get(wrong)}.`);
}

/** A tensor in another precision. A real one stays real, which saves half the work of its products. */
function inPrecision(tensor: Tensor, precision: FloatType): Tensor {
  const data = tensor.data instanceof ARRAYS[precision] ? tensor.data : new ARRAYS[precision](tensor.data);
  return tensorOf(isComplexTensor(tensor) ? complexTypeOf(precision) : precision, data, tensor.shape);
}

export interface Operands {
  readonly operands: readonly Tensor[];
  /** The type that they are contracted in. */
  readonly dtype: FloatType | ComplexType;
  /** The files that they came from. */
  readonly paths: readonly string[];
}

/** The arrays `arr_0`, `arr_1` and so on, or a file's only one for a network of one input. */
export function readOperands(path: string, network: NetworkFile, wanted?: Operands['dtype']): Operands {
  const file = openTensorFile(path);
  const { length } = network.expression.inputs;
  const names = length === 1 && file.names.length === 1 ? file.names : Array.from({ length }, (_, at) => `arr_${at}`);
  const present = new Set(file.names);
  if (present.size !== length || !names.every((name) => present.has(name))) {
    const needs = `${network.path} needs arr_0${length > 1 ? ` to arr_${length - 1}` : ''}, as numpy.savez(file, *arrays) names them`;
    throw fileError(path, `has the tensors ${listed(file.names)}, but ${needs}`);
  }
  const tensors = names.map((name) => finish(file.read(name)) as Tensor);
  for (const [at, tensor] of tensors.entries()) checkShape(network, at, tensor, `'${printable(names[at])}' in ${path}`);
  const found = resultType(tensors.map(typeOfTensor));
  const dtype = wanted ?? found;
  if (isComplexType(dtype) !== isComplexType(found)) {
    const kind = isComplexType(found)
      ? 'complex numbers, so --dtype must be c64 or c128'
      : 'only real numbers, so --dtype must be f32 or f64';
    throw new EinloomError('dtype', `${path} has ${kind}.`);
  }
  return { operands: tensors.map((tensor) => inPrecision(tensor, realTypeOf(dtype))), dtype, paths: [...file.opened] };
}
