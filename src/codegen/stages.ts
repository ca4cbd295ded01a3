/** Lets tests and `einloom explain --passes` see what each pass of the compiler leaves. */
import type { Program } from '../ir/program.js';
import type { LoopNest } from './loop-nest.js';

/** What a pass has left: at first a program, and from fusion on a list of nests. */
export type Stage = { readonly pass: string } & (
  | { readonly program: Program; readonly source: Program }
  | { readonly nests: readonly LoopNest[] }
);

const observers = new Set<(stage: Stage) => void>();

/** Shows each stage of each compilation to `observer`, until the function that this gives is called. */
export function observePasses(observer: (stage: Stage) => void): () => void {
  observers.add(observer);
  return () => observers.delete(observer);
}

export function report(stage: Stage): void {
  for (const observer of observers) observer(stage);
}
