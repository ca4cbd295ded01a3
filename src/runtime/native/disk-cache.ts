/**
 * Keeps compiled libraries between processes. What is in the cache gets run, so its folder must be the user's alone.
 * An entry ends with a digest of its key and contents, and appears by a rename, so a reader finds it whole or not at
 * all. Anything else is a miss, and so is any failure to read or write.
 */
import { createHash, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { EinloomError } from '../../base/errors.js';

export const MAX_CACHE_BYTES = 256 * 2 ** 20;
export const MAX_CACHE_ENTRIES = 4096;
/** Looking at every entry takes a while, so a process does it on its first write, and then after this many. */
const WRITES_BETWEEN_TRIMS = 16;
/** A temporary file this old was left by a process that was killed. */
const STALE_MS = 24 * 3600 * 1000;
const DIGEST_BYTES = 32;
const ENTRY = /^[0-9a-f]{64}$/;
const TEMPORARY = /^[0-9a-f-]{36}\.tmp$/;
const OWNER_ONLY = { folder: 0o700, file: 0o600 };
const OTHERS_WRITE = 0o022;
const ALL_WRITE = 0o002;
const STICKY = 0o1000;

function attempt<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

const isPrivate = ({ uid, mode }: fs.Stats): boolean => uid === process.getuid?.() && (mode & OTHERS_WRITE) === 0;

/** Whether anybody could put a folder of their own in this one's place. In a sticky folder, such as /tmp, they cannot. */
function isReplaceable(path: string): boolean {
  const parent = dirname(path);
  if (parent === path) return false;
  return (fs.statSync(parent).mode & (ALL_WRITE | STICKY)) === ALL_WRITE || isReplaceable(parent);
}

function chosenFolder(): string {
  const { EINLOOM_CACHE: own, XDG_CACHE_HOME: shared } = process.env;
  if (own) return resolve(own);
  if (shared && isAbsolute(shared)) return join(shared, 'einloom');
  return join(homedir(), process.platform === 'darwin' ? 'Library/Caches' : '.cache', 'einloom');
}

let fallback: string | undefined;

/** For when the chosen folder cannot be written, or is not private. It lasts as long as the process. */
function fallbackFolder(): string {
  if (fallback && fs.existsSync(fallback)) return fallback;
  const made = attempt(() => fs.mkdtempSync(join(tmpdir(), 'einloom-')));
  if (!made) {
    const problem = `The 'native' back end found no private folder to write to, not even in ${tmpdir()}`;
    throw new EinloomError('file', `${problem}. Set EINLOOM_CACHE to one.`);
  }
  process.once('exit', () => fs.rmSync(made, { recursive: true, force: true }));
  fallback = made;
  return made;
}

/** It is checked on each use, since it may be deleted at any time. */
export function cacheFolder(): string {
  const usable = attempt(() => {
    fs.mkdirSync(chosenFolder(), { recursive: true, mode: OWNER_ONLY.folder });
    // A link could be pointed elsewhere after the checks.
    const folder = fs.realpathSync.native(chosenFolder());
    fs.accessSync(folder, fs.constants.R_OK | fs.constants.W_OK | fs.constants.X_OK);
    return isPrivate(fs.statSync(folder)) && !isReplaceable(folder) ? folder : undefined;
  });
  return usable ?? fallbackFolder();
}

/** A name in the cache's folder that nobody else will use. */
export const temporaryPath = (): string => join(cacheFolder(), `${randomUUID()}.tmp`);

/** Calls `use` with a file of these bytes, which is gone afterwards unless it has been renamed. */
export function withTemporaryFile<T>(bytes: Uint8Array, use: (path: string) => T): T {
  const path = temporaryPath();
  try {
    fs.writeFileSync(path, bytes, { mode: OWNER_ONLY.file, flag: 'wx' });
    return use(path);
  } finally {
    fs.rmSync(path, { force: true });
  }
}

const digestOf = (key: string, bytes: Uint8Array): Buffer => createHash('sha256').update(key).update(bytes).digest();

export function readEntry(key: string): Uint8Array | undefined {
  return attempt(() => {
    const path = join(cacheFolder(), key);
    const stats = fs.lstatSync(path);
    if (!stats.isFile() || !isPrivate(stats)) return undefined;
    const entry = fs.readFileSync(path);
    const bytes = entry.subarray(0, -DIGEST_BYTES);
    if (!digestOf(key, bytes).equals(entry.subarray(-DIGEST_BYTES))) return undefined;
    fs.utimesSync(path, new Date(), new Date());
    return bytes;
  });
}

/** Removes the entries used longest ago, and never a file that is not the cache's own. */
function trim(folder: string): void {
  const files = fs.readdirSync(folder).flatMap((name) => {
    const stats = (ENTRY.test(name) || TEMPORARY.test(name)) && attempt(() => fs.lstatSync(join(folder, name)));
    return stats && !stats.isDirectory() ? { name, stats } : [];
  });
  let bytes = 0;
  let entries = 0;
  for (const { name, stats } of files.sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)) {
    const isEntry = ENTRY.test(name);
    if (isEntry) {
      bytes += stats.size;
      entries++;
    }
    const isOver = bytes > MAX_CACHE_BYTES || entries > MAX_CACHE_ENTRIES;
    if (isEntry ? isOver : Date.now() - stats.mtimeMs > STALE_MS) fs.rmSync(join(folder, name), { force: true });
  }
}

let writes = 0;

export function writeEntry(key: string, bytes: Uint8Array): void {
  attempt(() => {
    const folder = cacheFolder();
    withTemporaryFile(Buffer.concat([bytes, digestOf(key, bytes)]), (path) => fs.renameSync(path, join(folder, key)));
    if (writes++ % WRITES_BETWEEN_TRIMS === 0) trim(folder);
  });
}
