/** Remembers, across awaits, that a piece of work asked for the native back end. Other work that runs meanwhile is not affected. */
import { AsyncLocalStorage } from 'node:async_hooks';

const scopes = new AsyncLocalStorage<number | undefined>();
let openScopes = 0;

export const threadsInScope = (): number | undefined => scopes.getStore();

export const outside = <T>(work: () => T): T => (threadsInScope() === undefined ? work() : scopes.run(undefined, work));

/** Following awaits slows every promise in the process, so it stops with the last scope. */
function close(): void {
  if (--openScopes === 0) scopes.disable();
}

export function within<T>(threads: number, work: () => T): T {
  let result: T | undefined;
  openScopes++;
  try {
    result = scopes.run(threads, work);
    return result;
  } finally {
    if (result instanceof Promise) result.then(close, close);
    else close();
  }
}
