/** Files on a disk. Node's modules are handed in, so that a bundle for browsers never asks for them. */
import { EinloomError } from '../base/errors.js';
import { allocateBytes, fileError, listed, printable } from './bytes.js';
import type { Catalog } from './catalog.js';
import { type ByteSource, bytesSource, LONGEST_TRANSFER, type Reading } from './source.js';
import { catalogOf } from './tensors.js';

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  ENOTDIR: 'part of its path is not a folder',
  EEXIST: 'a file stands where its folder should be',
  EACCES: 'permission is denied',
  EPERM: 'permission is denied',
  EROFS: 'its disk is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  ENAMETOOLONG: 'its name is too long',
  ELOOP: 'its symbolic links form a loop',
};

/** What a folder stands for: the files that match the first of these that any file matches. */
const CHECKPOINTS = [
  /^model\.safetensors$/,
  /^model\.safetensors\.index\.json$/,
  /^[^.].*\.safetensors\.index\.json$/i,
  /^[^.].*\.safetensors$/i,
];

export function diskError(action: string, path: string, cause: unknown): EinloomError {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  return new EinloomError('file', `Cannot ${action} ${path}: ${CAUSES[code] ?? message}.`, { cause });
}

function attempt<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw cause instanceof EinloomError ? cause : diskError('read', path, cause);
  }
}

export class Disk {
  /** The files that have been opened. */
  readonly opened = new Set<string>();

  /** @internal Its types are Node's, which a project for browsers does not have. */
  constructor(
    private readonly fs: typeof import('node:fs'),
    private readonly paths: typeof import('node:path'),
  ) {}

  /** A file is open only during each read, so there is nothing to close. A pipe has no ranges, and is read whole. */
  open(path: string): ByteSource<Uint8Array> {
    this.opened.add(path);
    return attempt(path, () => {
      const stats = this.fs.statSync(path);
      if (!stats.isFile()) return bytesSource(this.fs.readFileSync(path));
      return { length: stats.size, read: (start, end) => attempt(path, () => this.read(path, start, end, stats)) };
    });
  }

  /**
   * The real path of a file that the file `owner` names. No link may lead out of the owner's folder, but where the
   * owner is a link itself, its files may be beside its target: the Hugging Face cache links all of them into one
   * folder.
   */
  pathBeside(owner: string, location: string): string {
    const { dirname, isAbsolute, join, relative, sep } = this.paths;
    const realPath = this.fs.realpathSync.native;
    const refusal = (problem: string) => fileError(owner, `has weights in '${printable(location)}', which ${problem}`);
    const folder = attempt(owner, () => realPath(dirname(owner)));
    const store = attempt(owner, () => dirname(realPath(owner)));
    let path: string;
    try {
      path = realPath(join(folder, location));
    } catch {
      throw refusal('is not beside it');
    }
    const steps = relative(folder, path);
    const isInside = !isAbsolute(steps) && steps.split(sep)[0] !== '..';
    if (!isInside && dirname(path) !== store && path !== join(store, location))
      throw refusal("is a link that leaves the model's folder");
    if (!this.fs.statSync(path).isFile()) throw refusal('is not a regular file');
    return path;
  }

  /** The tensors of a file, of an index with the shards beside it, or of the checkpoint in a folder. */
  catalog(given: string, name?: string): Reading<Catalog> {
    const path = this.checkpointAt(given);
    return catalogOf(this.open(path), name ?? path, (location) => this.open(this.pathBeside(path, location)));
  }

  /** The first of these files that lies beside a checkpoint's tensors. */
  companionOf(checkpoint: string, names: readonly string[]): string | undefined {
    const folder = this.paths.dirname(this.checkpointAt(checkpoint));
    return names.map((name) => this.paths.join(folder, name)).find((path) => this.fs.existsSync(path));
  }

  private checkpointAt(given: string): string {
    return attempt(given, () => (this.fs.statSync(given).isDirectory() ? this.checkpointIn(given) : given));
  }

  private read(path: string, start: number, end: number, opened: import('node:fs').Stats): Uint8Array {
    const bytes = allocateBytes(end - start, path);
    const file = this.fs.openSync(path, 'r');
    try {
      const { size, mtimeMs } = this.fs.fstatSync(file);
      if (size !== opened.size || mtimeMs !== opened.mtimeMs) throw fileError(path, 'has changed since it was opened');
      for (let at = 0; at < bytes.length; ) {
        const piece = bytes.subarray(at, at + LONGEST_TRANSFER);
        const count = this.fs.readSync(file, piece, 0, piece.length, start + at);
        if (count === 0) throw fileError(path, `ends at byte ${start + at}, short of its length`);
        at += count;
      }
      return bytes;
    } finally {
      this.fs.closeSync(file);
    }
  }

  private checkpointIn(given: string): string {
    const folder = this.snapshotIn(given) ?? given;
    const files = this.fs.readdirSync(folder).sort();
    const found = CHECKPOINTS.map((pattern) => files.filter((file) => pattern.test(file))).find(({ length }) => length);
    if (!found) throw fileError(given, 'is a folder without a .safetensors file or a .safetensors.index.json');
    if (found.length > 1) throw fileError(given, `is a folder with several checkpoints. Name one of ${listed(found)}`);
    return this.paths.join(folder, found[0]);
  }

  /** In a model's folder of the Hugging Face cache: the snapshot that `refs/main` names, or else the only one. */
  private snapshotIn(folder: string): string | undefined {
    const { join } = this.paths;
    const snapshots = join(folder, 'snapshots');
    if (!this.fs.existsSync(snapshots) || !this.fs.existsSync(join(folder, 'blobs'))) return undefined;
    const revisions = this.fs.readdirSync(snapshots).filter((revision) => !revision.startsWith('.'));
    const reference = join(folder, 'refs', 'main');
    const main = this.fs.existsSync(reference) ? this.fs.readFileSync(reference, 'utf8').trim() : '';
    if (revisions.includes(main)) return join(snapshots, main);
    if (revisions.length === 1) return join(snapshots, revisions[0]);
    throw fileError(snapshots, `has no main revision. Name the folder of one: it has ${listed(revisions)}`);
  }
}
