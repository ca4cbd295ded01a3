// What a fresh checkout needs before anything in it can run. Nothing here may import a dependency.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));
/** The built `einloom` command. */
export const COMMAND = join(ROOT, 'dist/cli/main.js');

function npm(command, cwd) {
  execSync(`npm ${command}`, { cwd, stdio: 'inherit' });
}

export function installIfMissing(directory) {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8'));
  const names = Object.keys({ ...dependencies, ...devDependencies });
  if (names.every((name) => existsSync(join(directory, 'node_modules', name)))) return;
  npm('ci --include=dev --ignore-scripts --no-audit --no-fund', directory);
}

/** A script that has built sets this for the processes that it starts. */
let isBuilt = Boolean(process.env.EINLOOM_IS_BUILT);

/** Installs what is missing, and builds once in each process, so that a stale `dist` is never used. */
export function setUp() {
  if (isBuilt) return;
  installIfMissing(ROOT);
  npm('run --silent build', ROOT);
  isBuilt = true;
}

if (process.argv[1] && existsSync(process.argv[1]) && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url))
  setUp();
