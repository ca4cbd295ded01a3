/** How long work reports its progress and is canceled. */

export interface Progress {
  /** How many units of the work are finished. */
  readonly done: number;
  /** How many there are in all. */
  readonly total: number;
}

/** The options of all long work. */
export interface ProgressOptions {
  /** Called as the work goes on. */
  onProgress?(progress: Progress): void;
  /** Aborting it rejects the work with the signal's reason. */
  signal?: AbortSignal;
}

/** Work runs this long at most before other events, an abort among them, get a turn. */
const TURN_MS = 50;

/** Gives a function to await before the first piece of work and after each. */
export function progressReporter(
  total: number,
  { onProgress, signal }: ProgressOptions,
): (done: number) => Promise<void> {
  let turnStart = performance.now();
  return async (done) => {
    if (done > 0) onProgress?.({ done, total });
    if (performance.now() - turnStart > TURN_MS) {
      await new Promise((resolve) => setTimeout(resolve));
      turnStart = performance.now();
    }
    signal?.throwIfAborted();
  };
}

/**
 * For work in stages: gives the options of a stage, whose own progress then counts as a fraction of that stage. A long
 * one may stand for `length` of them.
 */
export function inStages(
  total: number,
  { onProgress, signal }: ProgressOptions,
): (stage: number, length?: number) => ProgressOptions {
  return (stage, length = 1) => ({
    signal,
    onProgress: (part) => onProgress?.({ done: stage + length * (part.done / part.total), total }),
  });
}

/** Does a piece of work for each item in turn, and reports after each. */
export async function mapWithProgress<T, R>(
  items: readonly T[],
  options: ProgressOptions,
  work: (item: T) => R | Promise<R>,
): Promise<R[]> {
  const report = progressReporter(items.length, options);
  const results: R[] = [];
  await report(0);
  for (const item of items) await report(results.push(await work(item)));
  return results;
}
