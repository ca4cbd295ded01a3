import type { Progress } from '../runtime/progress.js';

const WIDTH = 24;

/** Draws a bar on a terminal, and clears it at the end. Elsewhere it prints nothing. */
export function progressBar(title: string): (progress: Progress) => void {
  return ({ done, total }) => {
    if (!process.stderr.isTTY) return;
    const bar = '#'.repeat(Math.round((WIDTH * done) / total)).padEnd(WIDTH, '.');
    process.stderr.write(`\r\x1b[K${done < total ? `${title} ${bar} ${done}/${total}` : ''}`);
  };
}
