/** Progress and notices, all on standard error so that standard output holds only the result. */
import type { Progress } from '../base/progress.js';
import { formatCount, formatDuration } from '../base/units.js';

const WIDTH = 24;
/** Goes to the start of a terminal's line, and erases it. */
const CLEAR_LINE = '\r\x1b[K';
/** How often a terminal's bar with a time is drawn again. */
const REDRAW_MS = 100;
/** Elsewhere each line comes twice as long after the last as that one did, from the least interval to the most. */
const MIN_LINE_MS = 1000;
const MAX_LINE_MS = 60_000;

const barOf = ({ done, total }: Progress): string => '#'.repeat(Math.round((WIDTH * done) / total)).padEnd(WIDTH, '.');

/** Tells the user something beside the result, in place of any bar. */
export function notify(message: string): void {
  process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}${message}\n`);
}

/** Draws a bar on a terminal, and clears it at the end. Elsewhere it prints nothing. */
export function progressBar(title: string): (progress: Progress) => void {
  return ({ done, total }) => {
    if (!process.stderr.isTTY) return;
    process.stderr.write(CLEAR_LINE + (done < total ? `${title} ${barOf({ done, total })} ${done}/${total}` : ''));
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

/**
 * For work of equal pieces that may take hours: the count and the time left, as a bar on a terminal and elsewhere as
 * occasional lines. The first call gives what was done earlier. The rate is measured from the second, after any wait.
 */
export function timedProgress(pieces: string): (progress: Progress) => void {
  const { isTTY } = process.stderr;
  let calls = 0;
  let origin = { time: 0, done: 0 };
  let interval = isTTY ? REDRAW_MS : MIN_LINE_MS;
  let due = 0;
  return ({ done, total }) => {
    const time = performance.now();
    if (++calls <= 2) origin = { time, done };
    if (done === total && isTTY) process.stderr.write(CLEAR_LINE);
    if (done === total || (time < due && calls > 2)) return;
    const seconds = ((total - done) * (time - origin.time)) / (done - origin.done) / 1000;
    const left = calls > 2 ? `, ${formatDuration(seconds)} left` : '';
    const text = `${formatCount(done)} of ${formatCount(total)} ${pieces} (${Math.floor((100 * done) / total)}%)${left}`;
    if (isTTY) process.stderr.write(`${CLEAR_LINE}${barOf({ done, total })} ${text}`);
    else if (calls > 2) {
      notify(text);
      interval = Math.min(2 * interval, MAX_LINE_MS);
    }
    due = time + interval;
  };
}
