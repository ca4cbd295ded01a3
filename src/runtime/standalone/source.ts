import { checksum } from '../../codegen/standalone/checksum.js';
import { EinloomError } from '../../ir/errors.js';
import { importUnbundled, isNode } from '../unbundled.js';

/** A file that ships beside a generated module: its address, or its contents. */
export type Source = string | URL | ArrayBuffer | Uint8Array;

async function fetchBytes(address: string | URL): Promise<ArrayBuffer | Uint8Array> {
  if (isNode() && !/^(https?|data|blob):/.test(String(address))) {
    const { readFile } = await importUnbundled<typeof import('node:fs/promises')>('node:fs/promises');
    return readFile(String(address).startsWith('file:') ? new URL(address) : address);
  }
  const response = await fetch(address);
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.arrayBuffer();
}

async function readSource(source: Source): Promise<Uint8Array<ArrayBuffer>> {
  try {
    const contents = typeof source === 'string' || source instanceof URL ? await fetchBytes(source) : source;
    return new Uint8Array(contents as ArrayBuffer);
  } catch (cause) {
    const remedy = 'Keep it beside the module, or pass its address or its bytes as `source`';
    throw new EinloomError('file', `Cannot read ${source} (${(cause as Error).message}). ${remedy}.`, { cause });
  }
}

export async function readChecked(source: Source, expected: number): Promise<Uint8Array<ArrayBuffer>> {
  const bytes = await readSource(source);
  if (checksum(bytes) === expected) return bytes;
  const name = typeof source === 'string' || source instanceof URL ? source : 'The given source';
  throw new EinloomError('file', `${name} is not the file that was generated with this module.`);
}
