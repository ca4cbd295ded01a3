/** Lets long work end tidily on Ctrl-C or a request to terminate. */
import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** Shells give a process that a signal has ended this status plus the signal's number. */
const SIGNAL_STATUS = 128;

/** The reason of the signal that `interruptible` gives. */
export class Interruption extends Error {
  readonly exitCode: number;

  constructor(name: (typeof SIGNALS)[number]) {
    super(`Stopped by ${name}.`);
    this.exitCode = SIGNAL_STATUS + constants.signals[name];
  }
}

/** The first signal aborts the work, and a second one ends the process at once. */
export async function interruptible<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const release = (): void => {
    for (const name of SIGNALS) process.off(name, abort);
  };
  const abort = (name: (typeof SIGNALS)[number]): void => {
    release();
    controller.abort(new Interruption(name));
  };
  for (const name of SIGNALS) process.on(name, abort);
  try {
    return await work(controller.signal);
  } finally {
    release();
  }
}
