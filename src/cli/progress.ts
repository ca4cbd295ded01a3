import type { Progress } from '../base/progress.js';

const WIDTH = 24;

/** Draws a bar on a terminal, and clears it at the end. Elsewhere it prints nothing. */
export function progressBar(title: string): (progress: Progress) => void {
  return ({ done, total }) => {
    if (!process.stderr.isTTY) return;
    const bar = '#'.repeat(Math.round((WIDTH * done) / total)).padEnd(WIDTH, '.');
    process.stderr.write(`\r\x1b[K${done < total ? `${title} ${bar} ${done}/${total}` : ''}`);
  };
}

/** For long work in named steps: a bar for each on a terminal, and elsewhere a line as each starts. */
export function stepProgress(): (progress: Progress & { step: string }) => void {
  let shown = '';
  return ({ step, done, total }) => {
    const percent = Math.floor((100 * done) / total);
    const state = process.stderr.isTTY ? `${step} ${percent}` : step;
    if (state === shown) return;
    shown = state;
    if (process.stderr.isTTY) progressBar(step)({ done: percent, total: 100 });
    else process.stderr.write(`${step}...\n`);
  };
}
