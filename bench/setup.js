/** What a fresh checkout needs before it can be measured. Nothing here may import a dependency. */
import { fileURLToPath } from 'node:url';
import { installIfMissing, setUp } from '../scripts/setup.js';

export function installPeers() {
  installIfMissing(fileURLToPath(new URL('.', import.meta.url)));
}

export function loadEinloom() {
  setUp();
  return import('../dist/index.js');
}
