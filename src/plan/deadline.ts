/** Time budgets: clocks that the searches read, which keep back the time to finish. */

/** The milliseconds that a search has left. */
export type TimeLeft = () => number;

export const UNLIMITED: TimeLeft = () => Infinity;

/** Searches stop early by this share of the budget, since they look at the clock only now and then. */
const MARGIN = 0.1;
/** Finishing an order and listing its steps takes up to about this many times as long as reading the network did. */
const FINISH_TO_SETUP = 3;

/** Runs `setUp` on the budget, and returns its result with a clock that keeps back the time to finish. */
export function withDeadline<T>(budgetMs: number | undefined, setUp: () => T): [T, TimeLeft] {
  if (budgetMs === undefined) return [setUp(), UNLIMITED];
  const start = performance.now();
  const result = setUp();
  const end = start + budgetMs * (1 - MARGIN) - FINISH_TO_SETUP * (performance.now() - start);
  return [result, () => end - performance.now()];
}

/** Runs `task`, and returns its result with a clock that also keeps back as long as the task took. */
export function withReserve<T>(timeLeft: TimeLeft, task: () => T): [T, TimeLeft] {
  const before = timeLeft();
  const result = task();
  const reserve = before < Infinity ? before - timeLeft() : 0;
  return [result, () => timeLeft() - reserve];
}
