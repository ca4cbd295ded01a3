import { checksum } from '../../codegen/standalone/checksum.js';
import type { Description } from '../../codegen/standalone/module.js';
import { unpackWeights } from '../../codegen/standalone/weights.js';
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

async function readSource(source: Source, option: string): Promise<Uint8Array<ArrayBuffer>> {
  try {
    const contents = typeof source === 'string' || source instanceof URL ? await fetchBytes(source) : source;
    return new Uint8Array(contents as ArrayBuffer);
  } catch (cause) {
    const remedy = `Keep it beside the module, or pass its address or its bytes as \`${option}\``;
    throw new EinloomError('file', `Cannot read ${source} (${(cause as Error).message}). ${remedy}.`, { cause });
  }
}

type Bytes = Uint8Array<ArrayBuffer>;

/** The address of a file beside the module. It is only asked for if the caller gives none. */
export type Beside = Readonly<Record<'source' | 'weights', () => Source>>;

export interface LoadOptions {
  readonly params?: Values;
  readonly state?: Values;
  readonly source?: Source;
  readonly weights?: Source;
}

/** Checks the options, of which a host may take `more`, and reads the files. `clean` undoes what happens to text files. */
export async function open(
  { signature, checksums }: Description<unknown>,
  beside: Beside,
  options: LoadOptions,
  more: readonly string[] = [],
  clean = (bytes: Bytes): Bytes => bytes,
): Promise<{ bytes: Bytes; params: Params }> {
  checkOptions(options, ['params', 'state', ...Object.keys(checksums), ...more], 'load');
  const read = async (file: keyof Beside): Promise<Bytes> => {
    const source = options[file] ?? beside[file]();
    const found = await readSource(source, file);
    const bytes = file === 'source' ? clean(found) : found;
    if (checksum(bytes) === checksums[file]) return bytes;
    const name = typeof source === 'string' || source instanceof URL ? source : `The given ${file}`;
    throw new EinloomError('file', `${name} is not the file that was generated with this module.`);
  };
  const needsWeights = 'weights' in checksums && !options.params;
  const [bytes, weights] = await Promise.all([read('source'), needsWeights ? read('weights') : undefined]);
  const params = checkParams(
    signature.param,
    weights ? unpackWeights(signature.param, weights) : (options.params ?? {}),
  );
  checkScales(params, new Map());
  return { bytes, params };
}
