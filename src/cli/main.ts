#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { EinloomError } from '../base/errors.js';
import { checkCommand } from './check.js';
import { compileCommand } from './compile.js';
import { compressCommand } from './compress.js';
import { decomposeCommand } from './decompose.js';
import { explainCommand } from './explain.js';
import { examples } from './options.js';
import { runCommand } from './run.js';

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));

const program = new Command('einloom')
  .description('A tensor-network compiler: einsum in, planned and fused kernels out.')
  .version(version)
  .addHelpText('after', examples('explain "ij,jk,kl->il" 8x64 64x64 64x8', 'compile layer.tn --out kernels'));
for (const command of [explainCommand, runCommand, compileCommand, checkCommand, decomposeCommand, compressCommand]) {
  program.addCommand(command);
}

// A reader such as `head` may close the pipe early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') process.exit();
  console.error(`error: Cannot print the result: ${error.message}.`);
  process.exit(1);
});
process.stderr.on('error', () => {});

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof EinloomError)) throw error;
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
}
