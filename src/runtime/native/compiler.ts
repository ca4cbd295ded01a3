/** Makes shared libraries of C with the system's compiler. The source goes in through a pipe, and no shell is involved. */
import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { accessSync, constants, readFileSync, realpathSync, rmSync, statSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { delimiter, join } from 'node:path';
import { EinloomError } from '../../base/errors.js';
import { readEntry, temporaryPath, writeEntry } from './disk-cache.js';

/** A compiled library, and what identifies it: its source, the compiler and the kind of processor. */
export interface Library {
  readonly key: string;
  readonly bytes: Uint8Array;
}

interface Compiler {
  readonly command: string;
  readonly args: readonly string[];
  /** Changes when the compiler is upgraded. */
  readonly identity: string;
}

/** The source names its own instruction sets, so that the library suits every processor that has them. */
const FLAGS = ['-fPIC', '-shared', '-pipe', '-w', '-fno-asynchronous-unwind-tables'];
/** The source is optimized already, and -O2 only takes longer. GCC needs the second flag to clear the upper halves of registers on the way out. */
const OPTIMIZATION = ['-O1', '-fexpensive-optimizations'];
const MAX_MESSAGE = 2000;

const INSTALL: Partial<Record<NodeJS.Platform, string>> = {
  darwin: 'Install one with `xcode-select --install`',
  linux: 'Install GCC or Clang (`apt install gcc`, `dnf install gcc` or `apk add gcc musl-dev`)',
};

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

function onPath(name: string): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  return (name.includes('/') ? [name] : folders.map((folder) => join(folder, name))).find(isExecutable);
}

function identityOf(path: string | undefined): string {
  if (path === undefined) return '';
  const { size, mtimeMs } = statSync(path);
  return `${realpathSync(path)} ${size} ${mtimeMs}`;
}

/** `CC` may hold a wrapper and flags, as in `ccache gcc -g`. */
function findCompiler(): Compiler {
  if (process.platform === 'win32')
    throw new EinloomError(
      'unsupported',
      "The 'native' back end does not run on Windows. Use WSL, or the 'wasm' back end.",
    );
  const given = process.env.CC?.trim();
  const words = given && onPath(given) ? [given] : (given || 'cc').split(/\s+/);
  const command = onPath(words[0]);
  if (!command) {
    const missing = given ? `CC names '${words[0]}', which was not found` : "there is no 'cc' on the PATH";
    const remedy = `${INSTALL[process.platform] ?? 'Install GCC or Clang'}, set CC to one, or use the 'wasm' back end.`;
    throw new EinloomError('unsupported', `The 'native' back end needs a C compiler, but ${missing}. ${remedy}`);
  }
  const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];
  const level = words.some((word) => word.startsWith('-O')) ? [] : OPTIMIZATION;
  const args = [...words.slice(1), ...level, ...FLAGS, ...linking];
  return { command, args, identity: JSON.stringify([args, words.map((word) => identityOf(onPath(word)))]) };
}

/** A flag such as `-march=native` ties a library to it, and machines may share a home folder. */
let processor: string | undefined;

/** One compilation, apart from running the compiler. */
class Build {
  readonly compiler = findCompiler();
  readonly key: string;
  private output?: string;

  constructor(source: string) {
    processor ??= cpus()[0]?.model ?? '';
    const parts = [process.platform, process.arch, processor, this.compiler.identity, source];
    this.key = createHash('sha256').update(parts.join('\0')).digest('hex');
  }

  cached(): Library | undefined {
    const bytes = readEntry(this.key);
    return bytes && { key: this.key, bytes };
  }

  args(): string[] {
    this.output = temporaryPath();
    return [...this.compiler.args, '-x', 'c', '-', '-o', this.output];
  }

  /** `failure` is what the compiler said, if it did not succeed. */
  finish(failure: string | undefined): Library {
    const output = this.output as string;
    try {
      if (failure === undefined && !statSync(output, { throwIfNoEntry: false })) throw this.failed('It wrote no file.');
      if (failure !== undefined) throw this.failed(failure);
      const bytes = readFileSync(output);
      writeEntry(this.key, bytes);
      return { key: this.key, bytes };
    } finally {
      rmSync(output, { force: true });
    }
  }

  private failed(message: string): EinloomError {
    const problem = `The C compiler ${this.compiler.command} failed. The 'native' back end needs a recent GCC or Clang`;
    return new EinloomError(
      'unsupported',
      `${problem}, with the C library's headers.\n${message.slice(0, MAX_MESSAGE)}`,
    );
  }
}

export function compileCNow(source: string): Library {
  const build = new Build(source);
  const cached = build.cached();
  if (cached) return cached;
  const { status, signal, stderr, error } = spawnSync(build.compiler.command, build.args(), {
    input: source,
    encoding: 'utf8',
  });
  return build.finish(status === 0 ? undefined : stderr || `It ended with ${signal ?? status ?? error}.`);
}

/** Calls that ask for the same library at once share one compiler. */
const underWay = new Map<string, Promise<Library>>();

function run(build: Build, source: string): Promise<string | undefined> {
  return new Promise((resolve) => {
    const child = execFile(build.compiler.command, build.args(), (error, _, stderr) =>
      resolve(error ? stderr || `It ended with ${error.signal ?? error.code}.` : undefined),
    );
    // A compiler that stops reading has failed, and says why.
    child.stdin?.on('error', () => {}).end(source);
  });
}

/** There is one queue for each core, so that a thousand calls at once do not start a thousand compilers. */
const queues: Promise<unknown>[] = [];

function inTurn<T>(job: () => Promise<T>): Promise<T> {
  const previous = queues.length < availableParallelism() ? undefined : queues.shift();
  const result = Promise.resolve(previous).then(job);
  queues.push(result.catch(() => {}));
  return result;
}

export async function compileC(source: string): Promise<Library> {
  const build = new Build(source);
  const known = underWay.get(build.key) ?? build.cached();
  if (known) return known;
  const library = inTurn(() => run(build, source))
    .then((failure) => build.finish(failure))
    .finally(() => underWay.delete(build.key));
  underWay.set(build.key, library);
  return library;
}
