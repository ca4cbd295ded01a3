/** ONNX models on disk. */
import { dirname, join } from 'node:path';
import { sumOf } from '../base/totals.js';
import type { ByteSource } from '../io/source.js';
import { externalLocations } from '../onnx/external.js';
import { parseOnnx, withTensors } from '../onnx/file.js';
import type { ModelProto } from '../onnx/schema.js';
import { localDisk, readBytes } from './files.js';

/** A model with its external data, the paths of all the files that it names, and the total size of those that it uses. */
export function readOnnxFile(path: string): { proto: ModelProto; paths: string[]; bytes: number } {
  const disk = localDisk();
  const own = readBytes(path);
  const parsed = parseOnnx(own, path);
  const paths = [path, ...externalLocations(parsed).map((location) => join(dirname(path), location))];
  const lengths = new Map([[path, own.length]]);
  const externalRanges = (location: string): ByteSource<Uint8Array> => {
    const beside = disk.pathBeside(path, location);
    const source = disk.open(beside);
    lengths.set(beside, source.length);
    return source;
  };
  const proto = withTensors(parsed, { name: path, externalRanges }).model;
  return { proto, paths, bytes: sumOf([...lengths.values()]) };
}
