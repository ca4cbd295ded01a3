import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Native kernels go to a cache that starts empty, and never to the user's. Every test and its children inherit it. */
export default function setUp(): () => void {
  const folder = mkdtempSync(join(tmpdir(), 'einloom-cache-'));
  process.env.EINLOOM_CACHE = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
