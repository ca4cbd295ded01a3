/** The tensors that `run` is given: `NAME=FILE` or `FILE` arguments, converted to the types that the spec declares. */

import { existsSync } from 'node:fs';
import { ARRAYS, type DType, isComplexType, isStoredType } from '../base/dtype.js';
import { EinloomError, suggestion } from '../base/errors.js';
import { isComplexTensor, type StoredTensor, type Tensor } from '../base/tensor.js';
import { listed } from '../io/bytes.js';
import { finish } from '../io/source.js';
import { expand } from '../io/stored.js';
import type { Port } from '../ir/signature.js';
import { toStored } from '../ops/stored.js';
import { tensor as makeTensor } from '../ops/tensor.js';
import { openTensorFile } from './files.js';

export interface GivenTensor {
  readonly path: string;
  readonly tensor: Tensor | StoredTensor;
}

const INTEGER_BITS: Partial<Record<Port['dtype'], number>> = { i32: 32, i8: 8, u8: 8, i6: 6, i4: 4 };

/** A tensor in the type that its port declares. Floats are rounded to it, and integers must fit it exactly. */
function converted(tensor: GivenTensor['tensor'], { name, dtype }: Port, path: string): GivenTensor['tensor'] {
  if ('dtype' in tensor && tensor.dtype === dtype) return tensor;
  const plain = 'dtype' in tensor && !isComplexTensor(tensor) ? expand(tensor as StoredTensor) : (tensor as Tensor);
  if (isComplexType(dtype)) return makeTensor(plain, { dtype });
  if (isComplexTensor(plain))
    throw new EinloomError('dtype', `'${name}' is ${dtype}, but ${path} holds complex numbers.`);
  const { data, shape } = plain as Tensor;
  const bits = INTEGER_BITS[dtype];
  const least = bits && dtype !== 'u8' ? -(2 ** (bits - 1)) : 0;
  const misfit = bits
    ? data.findIndex((value) => !Number.isInteger(value) || value < least || value >= least + 2 ** bits)
    : -1;
  if (misfit >= 0) throw new EinloomError('dtype', `'${name}' is ${dtype}, but ${path} holds ${data[misfit]}.`);
  if (!isStoredType(dtype))
    return { data: data instanceof ARRAYS[dtype] ? data : new ARRAYS[dtype as DType](data), shape };
  try {
    return toStored({ data, shape }, dtype);
  } catch (cause) {
    throw new EinloomError('dtype', `'${name}' cannot be taken from ${path}. ${(cause as Error).message}`, { cause });
  }
}

/** A port, and the name that its tensor has in a file. */
type PortKey = [Port, string];

const portNamed = (written: string, ports: readonly Port[]): Port | undefined =>
  ports.find(({ name }) => name === written) ?? ports.find(({ name }) => name === written.normalize());

function requiredPort(written: string, ports: readonly Port[]): Port {
  const port = portNamed(written, ports);
  if (port) return port;
  const names = ports.map(({ name }) => name);
  const advice = suggestion(written, names) || ` It takes ${listed(names)}.`;
  throw new EinloomError('name', `The spec has no input, param or state '${written}'.${advice}`);
}

/** A file's only tensor, or the one with the port's name. */
function oneFrom(path: string, keys: readonly string[], port: Port): PortKey {
  if (keys.length === 1) return [port, keys[0]];
  const key = keys.includes(port.name) ? port.name : keys.find((other) => other.normalize() === port.name);
  if (key !== undefined) return [port, key];
  throw new EinloomError('name', `${path} has no tensor '${port.name}'. It has ${listed(keys)}.`);
}

/** The tensors of a file whose names the spec has. A lone tensor for a lone port needs no name. */
function allFrom(path: string, keys: readonly string[], ports: readonly Port[]): PortKey[] {
  if (keys.length === 1 && ports.length === 1) return [[ports[0], keys[0]]];
  const byName = new Map(ports.map((port) => [port.name, port]));
  const found = keys.flatMap((key): PortKey[] => {
    const port = byName.get(key) ?? byName.get(key.normalize());
    return port ? [[port, key]] : [];
  });
  if (found.length > 0) return found;
  const names = `It has ${listed(keys)}, and the spec takes ${listed(ports.map(({ name }) => name))}`;
  throw new EinloomError('name', `${path} has no tensor that the spec takes. ${names}. To name one, write NAME=FILE.`);
}

/** Splits `NAME=FILE`, where both the name and the path may contain `=`. */
function split(arg: string, ports: readonly Port[]): { name?: string; path: string } {
  const marks = [...arg.matchAll(/(?<=.)=/gs)].map(({ index }) => index);
  const mark = marks.find((at) => portNamed(arg.slice(0, at), ports)) ?? (existsSync(arg) ? undefined : marks[0]);
  if (mark === arg.length - 1) throw new EinloomError('argument', `'${arg}' needs a file after the equals sign.`);
  return mark === undefined ? { path: arg } : { name: arg.slice(0, mark), path: arg.slice(mark + 1) };
}

/** Reads the tensors that the ports take, and no others. It also gives the files that it opened. */
export function readGiven(
  args: readonly string[],
  ports: readonly Port[],
): { given: Map<string, GivenTensor>; opened: string[] } {
  const given = new Map<string, GivenTensor>();
  const opened: string[] = [];
  for (const { name, path } of args.map((arg) => split(arg, ports))) {
    const named = name === undefined ? undefined : requiredPort(name, ports);
    const file = openTensorFile(path);
    for (const [port, key] of named ? [oneFrom(path, file.names, named)] : allFrom(path, file.names, ports)) {
      const earlier = given.get(port.name);
      if (earlier) throw new EinloomError('name', `'${port.name}' is given twice: in ${earlier.path} and in ${path}.`);
      given.set(port.name, { path, tensor: converted(finish(file.read(key, true)), port, path) });
    }
    opened.push(...file.opened);
  }
  return { given, opened };
}
