import { checksum } from '../../codegen/standalone/checksum.js';
import type { Description } from '../../codegen/standalone/module.js';
import { EinloomError } from '../../ir/errors.js';
import { checkOptions } from '../../ir/options.js';
import { checkParams, checkScales, type Params, type Values } from '../checks.js';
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

export interface LoadOptions {
  readonly params?: Values;
  readonly state?: Values;
  readonly source?: Source;
}

/** Checks the options, of which a host may take `more`, and reads the code. `clean` undoes what happens to text files. */
export async function open(
  description: Description<unknown>,
  beside: () => Source,
  options: LoadOptions,
  more: readonly string[] = [],
  clean = (bytes: Uint8Array<ArrayBuffer>): Uint8Array<ArrayBuffer> => bytes,
): Promise<{ bytes: Uint8Array<ArrayBuffer>; params: Params }> {
  checkOptions(options, ['params', 'state', 'source', ...more], 'load');
  const params = checkParams(description.signature.param, options.params ?? {});
  checkScales(params, new Map());
  const source = options.source ?? beside();
  const bytes = clean(await readSource(source));
  if (checksum(bytes) === description.checksum) return { bytes, params };
  const name = typeof source === 'string' || source instanceof URL ? source : 'The given source';
  throw new EinloomError('file', `${name} is not the file that was generated with this module.`);
}
