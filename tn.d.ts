// With `/// <reference types="einloom/tn" />`, every import of a spec has a type, though not its own names and element types.
// Those come from the `declarations` option of the bundlers' plugins, which prevails.
declare module '*.tn' {
  import type { CompileOptions, Kernel } from 'einloom';

  /** Starts the spec's kernel, with these params and first values of its state. */
  export function load(options?: Pick<CompileOptions, 'params' | 'state' | 'threads' | 'device'>): Promise<Kernel>;
}
