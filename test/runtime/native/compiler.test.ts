/** The compiler and the disk cache, in folders of the test's own. */
import * as fs from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { STRICT_MATH } from '../../../src/codegen/c/functions.js';
import { compileC, compileCNow } from '../../../src/runtime/native/compiler.js';
import {
  cacheFolder,
  MAX_CACHE_BYTES,
  MAX_CACHE_ENTRIES,
  readEntry,
  writeEntry,
} from '../../../src/runtime/native/disk-cache.js';
import { Folder } from '../../cli/support.js';
import { CC, describeNative } from '../../support/native.js';
import { expectRefusal } from '../../support/tensors.js';

const SOURCE = 'int answer = 42;';
const keyOf = (number: number): string => number.toString(16).padStart(64, '0');

/** A folder with a cache, and a compiler that is this script, which can count its runs in `$0.log`. */
function setUp(script = `echo >> "$0.log"; exec ${CC.join(' ')} "$@"`) {
  const folder = new Folder();
  const root = fs.realpathSync(folder.path);
  const compiler = join(root, 'my cc');
  const cache = join(root, 'cache');
  fs.writeFileSync(compiler, `#!/bin/sh\n${script}\n`, { mode: 0o700 });
  vi.stubEnv('CC', compiler);
  vi.stubEnv('EINLOOM_CACHE', cache);
  return { root, compiler, cache, runs: () => folder.read('my cc.log').length };
}

afterEach(() => vi.unstubAllEnvs());

describeNative('the compiler', () => {
  test('when missing, is asked for by name', async () => {
    const { root } = setUp();
    vi.stubEnv('CC', 'no-such-cc -O3');
    await expectRefusal(() => compileC(SOURCE), 'unsupported', /CC names 'no-such-cc'.*Install/);
    vi.stubEnv('CC', '');
    vi.stubEnv('PATH', root);
    await expectRefusal(() => compileCNow(SOURCE), 'unsupported', /no 'cc' on the PATH.*Install.*'wasm'/);
  });

  test.each([
    ['echo "disk full" >&2; exit 1', /failed.*disk full/s],
    ['exit 0', /wrote no file/],
    ['kill -9 $$', /ended with SIGKILL/],
  ])('that does `%s` is reported, and leaves nothing behind', async (script, message) => {
    const { cache } = setUp(script);
    // It is too long for a pipe to hold.
    const source = SOURCE.padEnd(2 ** 20);
    for (const compile of [compileC, compileCNow]) await expectRefusal(() => compile(source), 'unsupported', message);
    expect(fs.readdirSync(cache)).toEqual([]);
  });

  test('may have a wrapper and flags, which no shell reads', async () => {
    const { root } = setUp();
    const trap = join(root, 'made');
    vi.stubEnv('CC', `env ${CC.join(' ')} -O0 -DANSWER=42 -DTRAP=$(true>${trap});true>${trap}`);
    expect(compileCNow('int answer = ANSWER;\n#ifdef __OPTIMIZE__\n#error\n#endif').bytes.length).toBeGreaterThan(0);
    expect(fs.existsSync(trap)).toBe(false);
    vi.stubEnv('CC', `${CC.join(' ')} -ffast-math`);
    await expectRefusal(() => compileCNow(STRICT_MATH), 'unsupported', /without -ffast-math/);
  });

  test('runs once for each source, compiler and set of flags', async () => {
    const { compiler, runs } = setUp();
    await Promise.all([compileC(SOURCE), compileC(SOURCE)]);
    const { key } = compileCNow(SOURCE);
    expect(runs()).toBe(1);
    compileCNow(`${SOURCE} `);
    fs.appendFileSync(compiler, '# upgraded\n');
    compileCNow(SOURCE);
    expect(runs()).toBe(3);
    const keys = ['-g', '-g0'].map((flag) => {
      vi.stubEnv('CC', `${CC.join(' ')} ${flag}`);
      return compileCNow(SOURCE).key;
    });
    expect(new Set([key, ...keys]).size).toBe(3);
  });

  test('runs at most once for each core at a time', async () => {
    const { compiler } = setUp('printf + >> "$0.log"; sleep 0.02; printf - >> "$0.log"; exit 1');
    const count = 4 * availableParallelism();
    await Promise.allSettled(Array.from({ length: count }, (_, at) => compileC(`int a${at};`)));
    let running = 0;
    const counts = [...fs.readFileSync(`${compiler}.log`, 'utf8')].map((sign) => (running += sign === '+' ? 1 : -1));
    expect(counts).toHaveLength(2 * count);
    expect(Math.max(...counts)).toBeLessThanOrEqual(availableParallelism());
  });
});

describeNative('the disk cache', () => {
  test("is the user's alone", () => {
    const { cache } = setUp();
    const { key } = compileCNow(SOURCE);
    expect(fs.readdirSync(cache)).toEqual([key]);
    expect([cache, join(cache, key)].map((path) => fs.statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  });

  const flipped = (bytes: Buffer): Uint8Array => bytes.map((byte, at) => (at === 1000 ? ~byte : byte));

  test.each([
    ['is empty', (path) => fs.truncateSync(path, 0)],
    ['is cut short', (path) => fs.truncateSync(path, 2000)],
    ['has a wrong byte', (path) => fs.writeFileSync(path, flipped(fs.readFileSync(path)))],
    ["is another's", (path) => fs.copyFileSync(join(path, '..', keyOf(1)), path)],
    ['can be written by others', (path) => fs.chmodSync(path, 0o666)],
    ['is a link', (path) => [fs.renameSync(path, `${path}.moved`), fs.symlinkSync(`${path}.moved`, path)]],
    ['went with its folder', (path) => fs.rmSync(join(path, '..'), { recursive: true })],
  ])('mends an entry that %s', (_, damage) => {
    const { cache, runs } = setUp();
    const { key, bytes } = compileCNow(SOURCE);
    writeEntry(keyOf(1), bytes);
    damage(join(cache, key));
    for (let call = 0; call < 2; call++) expect(compileCNow(SOURCE).bytes.length).toBe(bytes.length);
    expect(runs()).toBe(2);
  });

  test.each([
    ['everybody can write to', ({ cache }) => fs.chmodSync(cache, 0o777)],
    ['its group can write to', ({ cache }) => fs.chmodSync(cache, 0o770)],
    ['everybody can replace', ({ root }) => fs.chmodSync(root, 0o777)],
    ['cannot be made', ({ cache }) => vi.stubEnv('EINLOOM_CACHE', join(cache, keyOf(1), 'below'))],
    // Only root can give a folder away, and only others can be kept out of one.
    process.getuid?.() === 0
      ? ["is another user's", ({ cache }) => fs.chownSync(cache, 12345, 12345)]
      : ['is read-only', ({ cache }) => fs.chmodSync(cache, 0o500)],
  ])('neither reads nor writes a folder that %s', (_, spoil) => {
    const places = setUp();
    writeEntry(keyOf(1), Uint8Array.of(1));
    expect(readEntry(keyOf(1))).toHaveLength(1);
    spoil(places);
    expect(readEntry(keyOf(1))).toBeUndefined();
    expect(compileCNow(SOURCE).bytes.length).toBeGreaterThan(0);
    expect(fs.statSync(cacheFolder()).mode & 0o777).toBe(0o700);
    expect(fs.readdirSync(places.cache)).toEqual([keyOf(1)]);
    // A test's process is killed before it can remove the folder that it fell back on.
    fs.rmSync(cacheFolder(), { recursive: true });
    fs.chmodSync(places.cache, 0o700);
  });

  test.each([
    ['entries', MAX_CACHE_ENTRIES + 10, 1],
    ['bytes', 20, MAX_CACHE_BYTES / 8],
  ])('is bounded in %s, and drops what was used longest ago', (_, count, size) => {
    const { cache } = setUp();
    const age = (name: string, seconds: number) => fs.utimesSync(join(cache, name), seconds, seconds);
    const plant = (name: string, seconds: number, bytes = 0): void => {
      fs.writeFileSync(join(cache, name), '');
      fs.truncateSync(join(cache, name), bytes);
      age(name, seconds);
    };
    const stale = `${'0'.repeat(36)}.tmp`;
    writeEntry(keyOf(0), Uint8Array.of(1));
    age(keyOf(0), 1);
    for (let at = 1; at <= count; at++) plant(keyOf(at), 1 + at, size);
    for (const name of ['notes.txt', stale]) plant(name, 1);
    readEntry(keyOf(0));
    for (let write = 0; write < 16; write++) writeEntry(keyOf(count + 1), Uint8Array.of(1));
    const left = fs.readdirSync(cache);
    expect(left.length - 1).toBeLessThanOrEqual(Math.min(MAX_CACHE_ENTRIES, 2 + MAX_CACHE_BYTES / size));
    const isLeft = (name: string): boolean => left.includes(name);
    expect([keyOf(0), keyOf(count), 'notes.txt', keyOf(1), stale].map(isLeft)).toEqual([
      true,
      true,
      true,
      false,
      false,
    ]);
  });
});
