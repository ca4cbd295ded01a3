/** Reading and writing for the commands. Nothing is written unless all of it can be. */
import * as fs from 'node:fs';
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import * as paths from 'node:path';
import { basename, dirname, join, resolve } from 'node:path';
import { EinloomError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { decodeText, printable } from '../io/bytes.js';
import type { Catalog } from '../io/catalog.js';
import { Disk, diskError } from '../io/disk.js';
import { finish, LONGEST_TRANSFER } from '../io/source.js';

/** A file's bytes, or the parts of one that is too large for one array. */
export type FileContents = Uint8Array | readonly Uint8Array[];

/** The most that a character takes in UTF-8 or UTF-16. */
const MAX_CHARACTER_BYTES = 4;

export const localDisk = (): Disk => new Disk(fs, paths);

export function readBytes(path: string): Uint8Array {
  const source = localDisk().open(path);
  return source.read(0, source.length);
}

export function readText(path: string): string {
  const source = localDisk().open(path);
  if (source.length > MAX_CHARACTER_BYTES * LIMITS['characters in a spec'])
    throw diskError('read', path, { message: 'it is too large to be text' });
  return decodeText(source.read(0, source.length));
}

export function readJson(path: string): unknown {
  const text = readText(path);
  // Letters that could not be decoded would all become one, and so would the names that they are in.
  if (text.includes('\ufffd')) throw new EinloomError('file', `${path} is not in UTF-8. Save it as UTF-8.`);
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new EinloomError('file', `${path} is not JSON: ${printable((cause as Error).message)}.`, { cause });
  }
}

/** The tensors of a file, an index or a folder. `opened` grows by each shard that is read. */
export function openTensorFile(path: string): Catalog & { readonly opened: ReadonlySet<string> } {
  const disk = localDisk();
  return { ...finish(disk.catalog(path)), opened: disk.opened };
}

/** The same for all the paths of one file, through any links. Undefined if there is no such file. */
function identity(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev} ${ino}`;
  } catch {
    return undefined;
  }
}

function checkPermission(path: string, title: string): void {
  try {
    accessSync(path, constants.W_OK);
  } catch (cause) {
    throw diskError('write', title, cause);
  }
}

/** A folder that does not exist yet must be one that can be made. */
function checkFolder(folder: string): void {
  let nearest = resolve(folder);
  while (!existsSync(nearest) && nearest !== dirname(nearest)) nearest = dirname(nearest);
  if (!statSync(nearest).isDirectory()) throw diskError('write', folder, { code: 'ENOTDIR' });
  checkPermission(nearest, folder);
}

/** A rename would replace a pipe, a device or a read-only file without complaint. */
function checkReplaceable(path: string): void {
  const stats = statSync(path);
  if (stats.isDirectory()) throw diskError('write', path, { code: 'EISDIR' });
  if (!stats.isFile()) throw diskError('write', path, { message: 'it is not a regular file' });
  checkPermission(path, path);
}

/**
 * Refuses, before long work, a folder that cannot be written to, and names that would leave it, collide in it, or land
 * on one of the command's inputs or on anything but a writable file.
 */
export function checkTargets(folder: string, names: readonly string[], inputs: readonly string[]): void {
  if (folder === '' || folder.startsWith('--'))
    throw new EinloomError('argument', "--out needs a folder. Write '.' for this one.");
  checkFolder(folder);
  const sources = new Map(inputs.map((path) => [identity(path), path]));
  const seen = new Set<string>();
  for (const name of names) {
    if (seen.has(name)) throw new EinloomError('file', `Two results would be written to ${join(folder, name)}.`);
    seen.add(name);
    if (/[/\\\0]/.test(name)) throw new EinloomError('file', `${JSON.stringify(name)} cannot be the name of a file.`);
    const path = join(folder, name);
    const existing = identity(path);
    if (!existing) continue;
    if (sources.has(existing)) {
      throw new EinloomError(
        'file',
        `Writing ${path} would overwrite the input ${sources.get(existing)}. Choose another place.`,
      );
    }
    checkReplaceable(path);
  }
}

/** `checkTargets` for one file. */
export function checkWritable(path: string, inputs: readonly string[]): void {
  if (/^$|^--|[/\\]$/.test(path)) throw new EinloomError('argument', `'${path}' is not the name of a file to write.`);
  checkTargets(dirname(path), [basename(path)], inputs);
}

/** Whether two paths, which need not exist yet, name one place in one folder. */
export function isSamePath(a: string, b: string): boolean {
  const [first, second] = [a, b].map((path) => identity(dirname(path)) ?? resolve(dirname(path)));
  return first === second && basename(a) === basename(b);
}

/** Removes a folder and its parents up to `outermost`, as far as they are empty. */
function removeEmpty(folder: string, outermost: string): void {
  if (!folder.startsWith(outermost) || readdirSync(folder).length > 0) return;
  rmdirSync(folder);
  removeEmpty(dirname(folder), outermost);
}

/** Writes a file that does not exist yet. */
function writeNew(path: string, contents: FileContents): void {
  const file = openSync(path, 'wx');
  try {
    for (const part of contents instanceof Uint8Array ? [contents] : contents) {
      for (let at = 0; at < part.length; at += LONGEST_TRANSFER)
        writeFileSync(file, part.subarray(at, at + LONGEST_TRANSFER));
    }
    // Otherwise a power cut after the rename could leave an empty file in place of the old one.
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}

/** Writes each file to a temporary folder beside its path first, so that a failure leaves none of them. */
export function writePaths(files: ReadonlyMap<string, FileContents>, inputs: readonly string[]): void {
  const check = (path: string): void => checkTargets(dirname(path), [basename(path)], inputs);
  for (const path of files.keys()) check(path);
  const stagings = new Map<unknown, string>();
  const staged = new Map<string, string>();
  const undo: (() => void)[] = [];
  const stagingIn = (folder: string): string => {
    const created = mkdirSync(folder, { recursive: true });
    if (created) undo.unshift(() => removeEmpty(resolve(folder), resolve(created)));
    const known = stagings.get(identity(folder));
    if (known) return known;
    const staging = mkdtempSync(join(folder, '.einloom-'));
    undo.unshift(() => rmSync(staging, { recursive: true, force: true }));
    stagings.set(identity(folder), staging);
    return staging;
  };
  // Ctrl-C would leave half of the files, so the writing finishes instead.
  const ignoreSignal = (): void => {};
  process.on('SIGINT', ignoreSignal);
  let path = '';
  try {
    for (const [target, bytes] of files) {
      path = dirname(target);
      staged.set(target, join(stagingIn(path), basename(target)));
      path = target;
      // This also stops two paths from becoming one file, through a link or on a file system that ignores case.
      writeNew(staged.get(target) as string, bytes);
    }
    // The folder that was made for one file may stand where another should go.
    for (path of files.keys()) check(path);
    for (path of files.keys()) renameSync(staged.get(path) as string, path);
  } catch (cause) {
    throw cause instanceof EinloomError ? cause : diskError('write', path, cause);
  } finally {
    for (const step of undo) step();
    process.off('SIGINT', ignoreSignal);
  }
}

/** Writes files of these names into a folder, all or none. Gives their paths. */
export function writeFiles(
  folder: string,
  files: ReadonlyMap<string, FileContents>,
  inputs: readonly string[],
): string[] {
  checkTargets(folder, [...files.keys()], inputs);
  const byPath = new Map([...files].map(([name, bytes]) => [join(folder, name), bytes]));
  writePaths(byPath, inputs);
  return [...byPath.keys()];
}
