import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect } from 'vitest';

export const fixture = (name: string) => new Uint8Array(readFileSync(new URL(`fixtures/${name}`, import.meta.url)));

/** `read` must refuse with a file error that starts with the name it was given. */
export function expectRefusal(read: (options: { name: string }) => unknown, message: string): void {
  const attempt = () => read({ name: 'model' });
  expect(attempt).toThrow(expect.objectContaining({ code: 'file', message: expect.stringMatching(/^'model[':]/) }));
  expect(attempt).toThrow(message);
}

/** The bytes that open a safetensors file with this header. */
export function headerOf(header: object): Buffer {
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json]);
}

/** A safetensors file with one more tensor, `phase`, of a type that cannot be read. */
export function withComplex(file: Uint8Array): Buffer {
  const bytes = Buffer.from(file);
  const base = 8 + bytes.readUInt32LE();
  const size = bytes.length - base;
  const phase = { dtype: 'C32', shape: [2], data_offsets: [size, size + 8] };
  const header = headerOf({ ...JSON.parse(bytes.toString('utf8', 8, base)), phase });
  return Buffer.concat([header, bytes.subarray(base), Buffer.from(Float32Array.of(3, 4).buffer)]);
}

/** Lays files out as the Hugging Face cache does, and gives the folder of the snapshot. */
export function cached(root: string, files: Record<string, string | Uint8Array>): string {
  const snapshot = join(root, 'snapshots', 'abc');
  mkdirSync(join(root, 'blobs'), { recursive: true });
  for (const [at, [name, contents]] of Object.entries(files).entries()) {
    const blob = join(root, 'blobs', `blob${at}`);
    const link = join(snapshot, name);
    writeFileSync(blob, contents);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(relative(dirname(link), blob), link);
  }
  return snapshot;
}
