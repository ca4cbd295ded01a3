/** What a fresh checkout needs before it can be measured. Nothing here may import a dependency. */
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const BENCH = fileURLToPath(new URL('.', import.meta.url));
const ROOT = join(BENCH, '..');

function npm(command, cwd) {
  execSync(`npm ${command}`, { cwd, stdio: 'inherit' });
}

function installIfMissing(directory) {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
  const names = Object.keys({ ...dependencies, ...devDependencies });
  if (names.every((name) => existsSync(join(directory, 'node_modules', name)))) return;
  npm('ci --ignore-scripts --no-audit --no-fund', directory);
}

export function installPeers() {
  installIfMissing(BENCH);
}

let built = false;

/** The library, built first so that a stale `dist` is never measured. */
export function loadEinloom() {
  if (!built) {
    installIfMissing(ROOT);
    npm('run --silent build', ROOT);
    built = true;
  }
  return import('../dist/index.js');
}
