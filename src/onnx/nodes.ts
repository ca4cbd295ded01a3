/** Making ONNX nodes and values, and reading their attributes. */
import { EinloomError } from '../base/errors.js';
import { printable } from '../io/bytes.js';
import {
  ATTRIBUTE,
  type AttributeProto,
  type GraphProto,
  NODE,
  type NodeProto,
  type TensorProto,
  type ValueInfoProto,
} from './schema.js';
import { dataTypeOf, type OnnxType, typeOf } from './tensors.js';
import { create } from './wire.js';

/** The numbers in `AttributeProto.AttributeType`. */
const KINDS = { float: 1, int: 2, string: 3, tensor: 4, graph: 5, floats: 6, ints: 7, strings: 8 };

export const textOf = (bytes: Uint8Array | undefined): string => new TextDecoder().decode(bytes);

export const isStandard = ({ domain }: { domain: string }): boolean => domain === '' || domain === 'ai.onnx';

/** What to call a node in a message. */
export const describeNode = ({ opType, name, output }: NodeProto): string =>
  `${printable(opType)} '${printable(name || output[0] || '')}'`;

export const attributeOf = (node: NodeProto, name: string): AttributeProto | undefined =>
  node.attribute.find((attribute) => attribute.name === name);

function reader<T>(kind: keyof typeof KINDS, read: (attribute: AttributeProto) => T) {
  return (node: NodeProto, name: string): T | undefined => {
    const attribute = attributeOf(node, name);
    if (!attribute || attribute.type === KINDS[kind]) return attribute && read(attribute);
    throw new EinloomError('file', `The attribute '${name}' of ${describeNode(node)} must be of type ${kind}.`);
  };
}

// Each gives nothing if the node lacks the attribute, and refuses one of another type.
export const intOf = reader('int', ({ i }) => Number(i ?? 0));
export const intsOf = reader('ints', ({ ints }) => ints.map(Number));
export const floatOf = reader('float', ({ f }) => f ?? 0);
export const floatsOf = reader('floats', ({ floats }) => floats);
export const stringOf = reader('string', ({ s }) => textOf(s));
export const stringsOf = reader('strings', ({ strings }) => strings.map(textOf));
export const tensorOf = reader('tensor', ({ t }) => t);
export const graphOf = reader('graph', ({ g }) => g);

/** A bare number is an integer, since JavaScript cannot tell 1 from 1.0. */
export type AttributeValue =
  | number
  | string
  | readonly number[]
  | { float: number }
  | { floats: readonly number[] }
  | { strings: readonly string[] }
  | TensorProto
  | GraphProto;

function fieldsFor(value: AttributeValue): Partial<AttributeProto> {
  const encode = (text: string): Uint8Array => new TextEncoder().encode(text);
  if (typeof value === 'number') return { type: KINDS.int, i: BigInt(value) };
  if (typeof value === 'string') return { type: KINDS.string, s: encode(value) };
  if ('float' in value) return { type: KINDS.float, f: value.float };
  if ('floats' in value) return { type: KINDS.floats, floats: [...value.floats] };
  if ('strings' in value) return { type: KINDS.strings, strings: value.strings.map(encode) };
  if ('dims' in value) return { type: KINDS.tensor, t: value };
  if ('node' in value) return { type: KINDS.graph, g: value };
  return { type: KINDS.ints, ints: value.map(BigInt) };
}

export const makeAttribute = (name: string, value: AttributeValue): AttributeProto =>
  create(ATTRIBUTE, { name, ...fieldsFor(value) });

/** Attributes that are `undefined` are left out. */
export function makeNode(
  opType: string,
  input: readonly string[],
  output: readonly string[],
  attributes: Readonly<Record<string, AttributeValue | undefined>> = {},
): NodeProto {
  const attribute = Object.entries(attributes).flatMap(([name, value]) =>
    value === undefined ? [] : makeAttribute(name, value),
  );
  return create(NODE, { opType, input: [...input], output: [...output], attribute });
}

/** A size that is a string is symbolic. */
export function makeValueInfo(name: string, type: OnnxType, shape?: readonly (number | string)[]): ValueInfoProto {
  const dim = shape?.map((size) => (typeof size === 'string' ? { dimParam: size } : { dimValue: size }));
  return { name, type: { tensorType: { elemType: dataTypeOf(type), ...(dim && { shape: { dim } }) } } };
}

/** The element type that a value declares, if it is one that can be read. */
export const declaredType = ({ type }: ValueInfoProto): OnnxType | undefined => typeOf(type?.tensorType?.elemType ?? 0);

/** The sizes that a value declares, with 0 for an open one. */
export const declaredSizes = ({ type }: ValueInfoProto): number[] | undefined =>
  type?.tensorType?.shape?.dim.map(({ dimValue = 0 }) => Math.max(0, dimValue));
