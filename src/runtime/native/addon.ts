/** Loads the addon, and through it the libraries of kernels. */
import { BoundedCache } from '../../base/cache.js';
import { EinloomError } from '../../base/errors.js';
import type { MachineName } from '../../codegen/cpu/machine.js';
import type { Data } from '../backend.js';
import type { Library } from './compiler.js';
import { cacheFolder, withTemporaryFile } from './disk-cache.js';

/** Something that the addon holds. */
export type Handle = { readonly isHandle: true };

/** The functions of `addon-source.ts`. */
export interface Bindings {
  /** The names of the machines whose code this processor runs, best first, with spaces between. */
  machines(): string;
  open(path: string): Handle;
  close(library: Handle): void;
  /** Aligned memory, freed by `release` or when it is collected. Gives nothing if there is not enough. */
  allocate(bytes: number): Handle | undefined;
  release(memory: Handle): void;
  /** Gives one of STATUS. */
  call(library: Handle, resident: Handle, request: Float64Array, tensors: readonly Data[]): number;
}

/** An open library takes five mappings, of the 65,530 that Linux allows a process. Any other is opened again when it runs. */
const MAX_OPEN_LIBRARIES = 1024;

/**
 * Loads a private copy of a library. A file that is loaded must never change, and one in the cache might. It also keeps
 * the loader from taking a new library for an old one of the same name.
 */
function load<T>({ bytes }: Library, open: (path: string) => T): T {
  try {
    return withTemporaryFile(bytes, open);
  } catch (cause) {
    if (cause instanceof EinloomError) throw cause;
    const problem = `Native code could not be loaded from ${cacheFolder()}: ${(cause as Error).message}`;
    const remedy = 'If that folder is full or forbids running programs, set EINLOOM_CACHE to another';
    throw new EinloomError('unsupported', `${problem}. ${remedy}.`, { cause });
  }
}

function chooseMachine(bindings: Bindings): MachineName {
  const machines = bindings.machines().split(' ').filter(Boolean) as MachineName[];
  if (machines.length === 0)
    throw new EinloomError(
      'unsupported',
      "The 'native' back end needs x64 with SSE4.1, or 64-bit ARM. Use the 'wasm' back end.",
    );
  const wanted = process.env.EINLOOM_MACHINE || machines[0];
  if (machines.includes(wanted as MachineName)) return wanted as MachineName;
  throw new EinloomError(
    'argument',
    `EINLOOM_MACHINE is '${wanted}', but this processor runs only ${machines.join(', ')}.`,
  );
}

export class Addon {
  readonly machine: MachineName;
  private readonly libraries: BoundedCache<Handle>;

  constructor(readonly bindings: Bindings) {
    this.machine = chooseMachine(bindings);
    this.libraries = new BoundedCache(MAX_OPEN_LIBRARIES, (handle) => bindings.close(handle));
  }

  /** The handle is good until the next call of this. */
  open(library: Library): Handle {
    return this.libraries.get(library.key) ?? this.libraries.add(library.key, load(library, this.bindings.open), 1);
  }
}

let addon: Addon | undefined;

export const loadedAddon = (): Addon | undefined => addon;

export function startAddon(library: Library): Addon {
  const module = { exports: {} as Bindings };
  if (!addon) load(library, (path) => process.dlopen(module, path));
  addon ??= new Addon(module.exports);
  return addon;
}
