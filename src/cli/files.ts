/** Reading and writing for the commands. Nothing is written unless all of it can be. */
import { mkdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { EinloomError } from '../ir/errors.js';

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  ENOTDIR: 'part of its path is not a folder',
  EEXIST: 'a file stands where its folder should be',
  EACCES: 'permission is denied',
  ENOSPC: 'the disk is full',
};

function fileError(action: string, path: string, cause: unknown): EinloomError {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  return new EinloomError('file', `Cannot ${action} ${path}: ${CAUSES[code] ?? message}.`, { cause });
}

export function readBytes(path: string): Uint8Array {
  try {
    return readFileSync(path);
  } catch (cause) {
    throw fileError('read', path, cause);
  }
}

/** UTF-8, or UTF-16 as Windows saves it. Without a byte-order mark, UTF-16 shows by the zero half of its first letter. */
export function readText(path: string): string {
  const bytes = readBytes(path);
  const isLittle = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] > 0 && bytes[1] === 0);
  const isBig = (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] > 0);
  return new TextDecoder(isLittle ? 'utf-16le' : isBig ? 'utf-16be' : 'utf-8').decode(bytes);
}

function identity(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev} ${ino}`;
  } catch {
    return undefined;
  }
}

/** Refuses names that would leave the folder or collide in it, or land on a folder or on one of the command's inputs. */
export function checkTargets(folder: string, names: readonly string[], inputs: readonly string[]): void {
  if (folder === '') throw new EinloomError('argument', "--out needs a folder. Write '.' for this one.");
  const sources = new Map(inputs.map((path) => [identity(path), path]));
  for (const [at, name] of names.entries()) {
    if (names.indexOf(name) < at)
      throw new EinloomError('file', `Two results would be written to ${join(folder, name)}.`);
    if (/[/\\\0]/.test(name)) throw new EinloomError('file', `${JSON.stringify(name)} cannot be the name of a file.`);
    const [path, existing] = [join(folder, name), identity(join(folder, name))];
    if (!existing) continue;
    if (statSync(path).isDirectory()) throw fileError('write', path, { code: 'EISDIR' });
    if (sources.has(existing)) {
      throw new EinloomError(
        'file',
        `Writing ${path} would overwrite the input ${sources.get(existing)}. Choose another place.`,
      );
    }
  }
}

/** Writes each file under a temporary name first, so that a failure leaves no partial output. Gives their paths. */
export function writeFiles(
  folder: string,
  files: ReadonlyMap<string, Uint8Array>,
  inputs: readonly string[],
): string[] {
  checkTargets(folder, [...files.keys()], inputs);
  const staged: [string, string][] = [];
  try {
    mkdirSync(folder, { recursive: true });
    for (const [name, bytes] of files) {
      const temporary = join(folder, `.${name}.${process.pid}.tmp`);
      staged.push([temporary, join(folder, name)]);
      // On a file system that ignores case, this also stops two names from becoming one file.
      writeFileSync(temporary, bytes, { flag: 'wx' });
    }
    for (const [temporary, path] of staged) renameSync(temporary, path);
    return staged.map(([, path]) => path);
  } catch (cause) {
    for (const [temporary] of staged) rmSync(temporary, { force: true });
    throw fileError('write', staged.at(-1)?.[1] ?? folder, cause);
  }
}
