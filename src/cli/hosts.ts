import { readFileSync } from 'node:fs';
import type { Flavour } from '../codegen/standalone/declarations.js';

/** The script that a generated module carries. The build puts it in dist/hosts, beside the folder of this code. */
export function readHost(flavour: Flavour): string {
  return readFileSync(new URL(`../hosts/${flavour}.js`, import.meta.url), 'utf8');
}
