/** Fingerprints of data, by which a checkpoint or a worker knows that it has the right job. */

import type { TensorData } from '../../base/tensor.js';

/** Data is hashed and sent in pieces of this size. Stored digests depend on it, so it never changes. */
const CHUNK_BYTES = 2 ** 24;

/** Views of the bytes of an array. */
export function chunksOf({ buffer, byteOffset, byteLength }: TensorData | Uint8Array): Uint8Array[] {
  const chunks: Uint8Array[] = [];
  for (let start = 0; start < byteLength; start += CHUNK_BYTES)
    chunks.push(new Uint8Array(buffer, byteOffset + start, Math.min(CHUNK_BYTES, byteLength - start)));
  return chunks;
}

async function sha256(bytes: Uint8Array): Promise<string> {
  const digest = new Uint8Array(await crypto.subtle.digest('SHA-256', bytes as BufferSource));
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** The SHA-256, in hexadecimal, of a JSON list of some plain data and of the SHA-256 of each chunk of some arrays. */
export async function digestOf(description: unknown, arrays: readonly TensorData[] = []): Promise<string> {
  const digests: string[] = [];
  for (const chunk of arrays.flatMap(chunksOf)) digests.push(await sha256(chunk));
  return sha256(new TextEncoder().encode(JSON.stringify([description, digests])));
}
