/** ONNX models on disk. */
import { dirname, join } from 'node:path';
import { externalLocations } from '../io/onnx/external.js';
import { parseOnnx, withTensors } from '../io/onnx/file.js';
import type { ModelProto } from '../io/onnx/schema.js';
import type { ByteSource } from '../io/source.js';
import { sumOf } from '../ops/totals.js';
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
