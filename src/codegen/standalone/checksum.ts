/** FNV-1a. It tells a module's own code from that of another build, which would run on the wrong addresses. */
export function checksum(bytes: Uint8Array): number {
  return bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 0x811c9dc5) >>> 0;
}
