/** Tensors whose values are in other files. */
import { EinloomError } from '../base/errors.js';
import { describeValue } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { fileError, isBytes, memberName, printable, staysInside } from '../io/bytes.js';
import { type ByteSource, bytesSource, finish, isByteSource, readRange } from '../io/source.js';
import { tensorsOf } from './graph.js';
import { textOf } from './nodes.js';
import type { ModelProto, TensorProto } from './schema.js';
import { isExternal, rawLength } from './tensors.js';

/** Gives the bytes of a file beside the model. `location` is a relative path that does not go up. */
export type ExternalData = (location: string) => Uint8Array;

type Opener = (location: string) => ByteSource;

const entriesOf = ({ externalData }: TensorProto): Map<string, string> =>
  new Map(externalData.map(({ key, value }) => [textOf(key), textOf(value)]));

/** The files that a model names, whether it uses them or not. */
export function externalLocations(model: ModelProto): string[] {
  const locations = tensorsOf(model).map((tensor) => (isExternal(tensor) && entriesOf(tensor).get('location')) || '');
  return [...new Set(locations)].filter(staysInside);
}

function externalBytes(tensor: TensorProto, open: Opener | undefined, name: string): Uint8Array {
  const entries = entriesOf(tensor);
  const location = entries.get('location') ?? '';
  const where = `has its values in '${printable(location)}'`;
  if (!staysInside(location)) throw fileError(name, `${where}, which is not a path inside the model's folder`);
  if (!open) throw fileError(name, `${where}. Pass \`externalData\`, a function that gives that file's bytes`);
  const [offset = 0, declared] = ['offset', 'length'].map((key) => {
    const text = entries.get(key);
    if (text === undefined || /^\d{1,15}$/.test(text)) return text === undefined ? undefined : Number(text);
    throw fileError(name, `${where}, with the ${key} '${printable(text)}'`);
  });
  const source = open(location);
  const end = offset + (declared ?? rawLength(tensor) ?? Math.max(0, source.length - offset));
  if (end <= source.length) return finish(readRange(source, offset, end, printable(location)));
  throw fileError(name, `${where} up to byte ${end}, but that file has only ${source.length}`);
}

/** The caller's way to the files beside a model, from whichever option gives it. */
export function openerOf(externalData?: ExternalData, externalRanges?: Opener): Opener | undefined {
  if (externalData !== undefined && externalRanges !== undefined)
    throw new EinloomError('argument', 'Give `externalData` or `externalRanges`, not both.');
  const isWhole = externalData !== undefined;
  const open = isWhole ? externalData : externalRanges;
  const option = isWhole ? '`externalData`' : '`externalRanges`';
  if (open === undefined) return undefined;
  if (typeof open !== 'function')
    throw new EinloomError('argument', `${option} must be a function from a file's name to its bytes.`);
  return (location) => {
    const given = open(location);
    if (isBytes(given)) return bytesSource(given);
    if (isByteSource(given)) return given;
    const kind = isWhole ? 'a Uint8Array' : '{ length, read(start, end) }';
    const found = `gave ${describeValue(given)} for '${printable(location)}'`;
    throw new EinloomError('argument', `${option} must give ${kind}, but ${found}.`);
  };
}

/** Moves the values of all external tensors into the model. Each file is asked for once. Gives their total size. */
export function loadExternalData(model: ModelProto, open: Opener | undefined, file?: string): number {
  const files = new Map<string, ByteSource>();
  const openOnce = (location: string): ByteSource => {
    if (!files.has(location)) files.set(location, (open as Opener)(location));
    return files.get(location) as ByteSource;
  };
  for (const tensor of tensorsOf(model).filter(isExternal)) {
    const rawData = externalBytes(tensor, open && openOnce, memberName(file, tensor.name || 'a constant'));
    Object.assign(tensor, { rawData, externalData: [], dataLocation: 0 });
  }
  return sumOf([...files.values()].map(({ length }) => length));
}
