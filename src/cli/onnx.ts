/** ONNX models on disk. */
import { realpathSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join, relative, sep } from 'node:path';
import { fileError, printable } from '../io/bytes.js';
import { decodeOnnx } from '../io/onnx/file.js';
import type { ModelProto } from '../io/onnx/schema.js';
import { readBytes } from './files.js';

/** The real path of a file that a model names. No link may lead out of the model's folder. */
function pathBeside(model: string, location: string): string {
  const refusal = (problem: string) => fileError(model, `has weights in '${printable(location)}', which ${problem}`);
  const folder = realpathSync(dirname(model));
  let path: string;
  try {
    path = realpathSync(join(folder, location));
  } catch {
    throw refusal('is not beside it');
  }
  const steps = relative(folder, path);
  if (isAbsolute(steps) || steps.split(sep)[0] === '..') throw refusal("is a link that leaves the model's folder");
  if (!statSync(path).isFile()) throw refusal('is not a regular file');
  return path;
}

/** A model with its external data, the paths of all the files that hold it, and their total size. */
export function readOnnxFile(path: string): { proto: ModelProto; paths: string[]; bytes: number } {
  const files = new Map([[path, readBytes(path)]]);
  const externalData = (location: string): Uint8Array => {
    const beside = pathBeside(path, location);
    if (!files.has(beside)) files.set(beside, readBytes(beside));
    return files.get(beside) as Uint8Array;
  };
  const proto = decodeOnnx(files.get(path) as Uint8Array, { name: path, externalData });
  return { proto, paths: [...files.keys()], bytes: [...files.values()].reduce((sum, { length }) => sum + length, 0) };
}
