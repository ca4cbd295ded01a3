/** Tensors whose values are in other files. */
import { EinloomError } from '../../ir/errors.js';
import { describeValue } from '../../ir/tensor.js';
import { fileError, memberName, printable } from '../bytes.js';
import { tensorsOf } from './graph.js';
import { textOf } from './nodes.js';
import type { ModelProto, TensorProto } from './schema.js';
import { isExternal, rawLength } from './tensors.js';

/** Gives the bytes of a file beside the model. `location` is a relative path that does not go up. */
export type ExternalData = (location: string) => Uint8Array;

const staysInside = (location: string): boolean =>
  !/^$|^[/\\]|^[a-z][a-z\d+.-]*:|\p{Cc}/iu.test(location) && !location.split(/[/\\]/).includes('..');

function externalBytes(tensor: TensorProto, read: ExternalData | undefined, name: string): Uint8Array {
  const entries = new Map(tensor.externalData.map(({ key, value }) => [textOf(key), textOf(value)]));
  const location = entries.get('location') ?? '';
  const where = `has its values in '${printable(location)}'`;
  if (!staysInside(location)) throw fileError(name, `${where}, which is not a path inside the model's folder`);
  if (!read) throw fileError(name, `${where}. Pass \`externalData\`, a function that gives that file's bytes`);
  const [offset = 0, declared] = ['offset', 'length'].map((key) => {
    const text = entries.get(key);
    if (text === undefined || /^\d{1,15}$/.test(text)) return text === undefined ? undefined : Number(text);
    throw fileError(name, `${where}, with the ${key} '${printable(text)}'`);
  });
  const bytes = read(location);
  const length = declared ?? rawLength(tensor) ?? Math.max(0, bytes.length - offset);
  if (offset + length <= bytes.length) return bytes.subarray(offset, offset + length);
  throw fileError(name, `${where} up to byte ${offset + length}, but that file has only ${bytes.length}`);
}

/** Moves the values of all external tensors into the model. Each file is asked for once. */
export function loadExternalData(model: ModelProto, read: ExternalData | undefined, file?: string): void {
  const files = new Map<string, Uint8Array>();
  const readOnce = (location: string): Uint8Array => {
    const bytes = files.get(location) ?? read?.(location);
    if (bytes?.[Symbol.toStringTag] !== 'Uint8Array') {
      const found = `gave ${describeValue(bytes)} for '${printable(location)}'`;
      throw new EinloomError('argument', `\`externalData\` must give a Uint8Array, but ${found}.`);
    }
    files.set(location, bytes);
    return bytes;
  };
  for (const tensor of tensorsOf(model).filter(isExternal)) {
    const rawData = externalBytes(tensor, read && readOnce, memberName(file, tensor.name || 'a constant'));
    Object.assign(tensor, { rawData, externalData: [], dataLocation: 0 });
  }
}
