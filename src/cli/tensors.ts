/** The tensors that `run` is given: `NAME=FILE` arguments, converted to the types that the spec declares. */
import { readNpy } from '../io/npy.js';
import { ARRAYS, type DType, isStoredType } from '../ir/dtype.js';
import { EinloomError, suggestion } from '../ir/errors.js';
import type { Port } from '../ir/signature.js';
import type { StoredTensor, Tensor } from '../ir/tensor.js';
import { toStored } from '../ops/stored.js';
import { readBytes } from './files.js';

export interface Given {
  readonly path: string;
  readonly tensor: Tensor | StoredTensor;
}

const INTEGER_BITS: Partial<Record<Port['dtype'], number>> = { i32: 32, i8: 8, i4: 4 };

/** Floats are rounded to the declared type. Integers must fit it exactly. */
function converted({ data, shape }: Tensor, { name, dtype }: Port, path: string): Tensor | StoredTensor {
  const limit = 2 ** ((INTEGER_BITS[dtype] ?? Number.NaN) - 1);
  const misfit = limit ? data.findIndex((value) => !Number.isInteger(value) || value < -limit || value >= limit) : -1;
  if (misfit >= 0) throw new EinloomError('dtype', `'${name}' is ${dtype}, but ${path} holds ${data[misfit]}.`);
  if (isStoredType(dtype)) return toStored({ data, shape }, dtype);
  return { data: data instanceof ARRAYS[dtype] ? data : new ARRAYS[dtype as DType](data), shape };
}

export function readGiven(args: readonly string[], ports: readonly Port[]): Map<string, Given> {
  const given = new Map<string, Given>();
  for (const arg of args) {
    const [, written, path] = /^(.+?)=(.+)$/s.exec(arg) ?? [];
    if (!path) throw new EinloomError('argument', `Give each tensor as NAME=FILE.npy, not as '${arg}'.`);
    const port = ports.find(({ name }) => name === written || name === written.normalize());
    if (!port) {
      const advice = suggestion(
        written,
        ports.map(({ name }) => name),
      );
      throw new EinloomError('name', `The spec has no input, param or state '${written}'.${advice}`);
    }
    if (given.has(port.name)) throw new EinloomError('name', `'${port.name}' is given twice.`);
    given.set(port.name, { path, tensor: converted(readNpy(readBytes(path), { name: path }), port, path) });
  }
  return given;
}
