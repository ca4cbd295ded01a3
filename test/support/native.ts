/** What tests need in order to run C. */

import { spawnSync } from 'node:child_process';
import { describeUnless } from './gpu.js';

/** The words of the command that the native back end compiles with. */
export const CC = (process.env.CC || 'cc').trim().split(/\s+/);

export const isInstalled = (command: string): boolean => !spawnSync(command, ['--version']).error;

/** A `describe` that runs if these commands are installed. Otherwise it says why not, or in CI fails. */
export function describeWith(commands: readonly string[], title: string, body: () => void): void {
  const missing = commands.find((command) => !isInstalled(command));
  describeUnless(missing && `'${missing}' is not installed`, title, body, 'EINLOOM_REQUIRE_C');
}

export const describeNative = (title: string, body: () => void): void => describeWith([CC[0]], title, body);
