import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readSafetensors, writeNpz } from '../../src/io/index.js';

/** The two files of a network, as cotengra and `numpy.savez(file, *arrays)` write them. */
export function networkFiles(network: object, tensors): Record<string, string | Uint8Array> {
  return {
    'network.json': JSON.stringify(network),
    'tensors.npz': writeNpz(Object.fromEntries(tensors.map((tensor, at) => [`arr_${at}`, tensor]))),
  };
}

export const RUN = ['contract', 'network.json', 'tensors.npz', '--out', 'result.npy'];

/** The slices that the folder's checkpoint has, or undefined while there is none. */
export function savedSlices(folder): number | undefined {
  if (!existsSync(join(folder.path, 'checkpoint'))) return undefined;
  return JSON.parse(readSafetensors(folder.read('checkpoint')).metadata.get('einloom.contraction')).slices;
}
