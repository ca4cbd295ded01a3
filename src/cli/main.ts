#!/usr/bin/env node
/** The `einloom` command. Bad input ends it with one message and the status 1; any other error is a bug, and shows its stack. */
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { EinloomError } from '../base/errors.js';
import { checkCommand } from './check.js';
import { compileCommand } from './compile.js';
import { compressCommand } from './compress.js';
import { contractCommand } from './contract.js';
import { decomposeCommand } from './decompose.js';
import { explainCommand } from './explain.js';
import { examples } from './options.js';
import { notify } from './progress.js';
import { runCommand } from './run.js';
import { Interruption } from './signals.js';
import { workerCommand } from './worker.js';

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));

const program = new Command('einloom')
  .description('A tensor-network compiler: einsum in, planned and fused kernels out.')
  .version(version)
  .addHelpText('after', examples('explain "ij,jk,kl->il" 8x64 64x64 64x8', 'compile layer.tn --out kernels'));
const COMMANDS = [
  explainCommand,
  runCommand,
  compileCommand,
  checkCommand,
  contractCommand,
  workerCommand,
  decomposeCommand,
  compressCommand,
];
for (const command of COMMANDS) program.addCommand(command);

/** An error may quote any argument, and a URL in the wrong place or with a slip in it still holds its password. */
function printError(message: string): void {
  const secrets = process.argv.flatMap((argument) => /:\/*(.+@)/s.exec(argument)?.[1] ?? []);
  notify(secrets.reduce((text, secret) => text.replaceAll(secret, '***@'), message.trimEnd()));
}

for (const command of [program, ...COMMANDS]) command.configureOutput({ outputError: printError });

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
  if (!(error instanceof EinloomError || error instanceof Interruption)) throw error;
  printError(error instanceof Interruption ? error.message : `error: ${error.message}`);
  process.exitCode = error instanceof Interruption ? error.exitCode : 1;
}
