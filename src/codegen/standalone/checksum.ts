/** FNV-1a. It tells a module's own code from that of another build, which would run on the wrong addresses. */
export function checksum(bytes: Uint8Array): number {
  return bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 0x811c9dc5) >>> 0;
}

/**
 * A compiled `WebAssembly.Module` does not give its bytes back, but it does show its custom sections. So a module's code
 * ends with an empty one, whose name holds the checksum of all that comes before it.
 */
export const sectionName = (sum: number): string => `einloom ${sum}`;
