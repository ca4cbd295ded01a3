/** What the hosts of generated modules share: checking the options of `load`, and reading the files beside the module. */
import { EinloomError } from '../../base/errors.js';
import { checkOptions } from '../../base/options.js';
import { describeValue } from '../../base/tensor.js';
import { importUnbundled, isNode } from '../../base/unbundled.js';
import { checksum, type Description } from '../../codegen/standalone/module.js';
import { unpackWeights } from '../../codegen/standalone/weights.js';
import { checkParams, checkScales, copyParams, copyState, type NamedValues, type Params } from '../checks.js';

/** A file that ships beside a generated module: its address, or its contents. */
export type FileSource = string | URL | ArrayBuffer | Uint8Array;

async function fetchBytes(address: string | URL): Promise<ArrayBuffer | Uint8Array> {
  if (isNode() && !/^(https?|data|blob):/.test(String(address))) {
    const { readFile } = await importUnbundled<typeof import('node:fs/promises')>('node:fs/promises');
    return readFile(String(address).startsWith('file:') ? new URL(address) : address);
  }
  const response = await fetch(address);
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.arrayBuffer();
}

type FileBytes = Uint8Array<ArrayBuffer>;

/** The address of a file beside the module. It is only asked for if the caller gives none. */
export type Beside = Readonly<Record<'source' | 'weights', () => FileSource>>;

export interface LoadOptions {
  readonly params?: NamedValues;
  readonly state?: NamedValues;
  readonly source?: FileSource | WebAssembly.Module;
  readonly weights?: FileSource;
}

const isAddress = (source: unknown): source is string | URL => typeof source === 'string' || source instanceof URL;

/** Unlike `instanceof`, this also knows an object of another realm. */
const isA = (kind: string, value: unknown): boolean => Object(value)[Symbol.toStringTag] === kind;

/** Some hosts, such as Cloudflare Workers, and some bundles give a module no address of its own. */
function locate(beside: Beside, file: keyof Beside): FileSource {
  try {
    return beside[file]();
  } catch (cause) {
    const problem = 'This module has no address here, so it cannot find the files beside it';
    throw new EinloomError('file', `${problem}. Import the file, and pass it as \`${file}\`.`, { cause });
  }
}

/** Bytes that are given are copied before the first await. */
async function readSource(source: unknown, option: string, kinds: string): Promise<FileBytes> {
  if (ArrayBuffer.isView(source)) return new Uint8Array(source.buffer, source.byteOffset, source.byteLength).slice();
  if (isA('ArrayBuffer', source)) return new Uint8Array(source as ArrayBuffer).slice();
  if (!isAddress(source)) {
    throw new EinloomError('argument', `\`${option}\` must be ${kinds}, but is ${describeValue(source)}.`);
  }
  try {
    return new Uint8Array(await fetchBytes(source));
  } catch (cause) {
    const remedy = `Keep it beside the module, or pass its address or its bytes as \`${option}\``;
    throw new EinloomError('file', `Cannot read ${source} (${(cause as Error).message}). ${remedy}.`, { cause });
  }
}

function fromAnotherBuild(source: unknown, file: keyof Beside): EinloomError {
  const name = isAddress(source) ? source : `The given ${file}`;
  const remedy = 'Use the files of one run of einloom compile together';
  return new EinloomError('file', `${name} is not the file that was generated with this module. ${remedy}.`);
}

/** What a host starts from. None of it is the caller's any more. */
export interface Opened {
  /** A module only if one was given, and the description has a `section`. */
  readonly code: FileBytes | WebAssembly.Module;
  readonly params: Params;
  readonly state: NamedValues;
}

/** Checks the options, of which a host may take `more`, and reads the files. `clean` undoes what happens to text files. */
export async function open(
  { signature, checksums, section }: Description<unknown>,
  beside: Beside,
  options: LoadOptions,
  more: readonly string[] = [],
  clean = (bytes: FileBytes): FileBytes => bytes,
): Promise<Opened> {
  checkOptions(options, ['params', 'state', ...Object.keys(checksums), ...more], 'load');
  const needsWeights = 'weights' in checksums && !options.params;
  const given = needsWeights ? undefined : copyParams(checkParams(signature.param, options.params ?? {}));
  if (given) checkScales(given, new Map());
  const state = copyState(signature.state, options.state);

  const read = async (file: keyof Beside, kinds = 'an address or bytes'): Promise<FileBytes> => {
    const source = options[file] ?? locate(beside, file);
    const found = await readSource(source, file, kinds);
    const bytes = file === 'source' ? clean(found) : found;
    if (checksum(bytes) === checksums[file]) return bytes;
    throw fromAnotherBuild(source, file);
  };
  const readCode = async (): Promise<Opened['code']> => {
    if (!section) return read('source');
    if (!isA('WebAssembly.Module', options.source)) return read('source', 'an address, bytes or a WebAssembly.Module');
    const module = options.source as WebAssembly.Module;
    if (WebAssembly.Module.customSections(module, section).length > 0) return module;
    throw fromAnotherBuild(module, 'source');
  };
  const readParams = async (): Promise<Params> =>
    given ?? checkParams(signature.param, unpackWeights(signature.param, await read('weights')));
  const [code, params] = await Promise.all([readCode(), readParams()]);
  return { code, params, state };
}
