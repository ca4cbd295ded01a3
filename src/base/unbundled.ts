/** The few places where the library needs something that only Node has. */

export function isNode(): boolean {
  return Boolean(globalThis.process?.versions?.node) && typeof document === 'undefined';
}

/** Bundlers cannot follow a variable, so a build for browsers never looks for the module. */
export function importUnbundled<T>(specifier: string): Promise<T> {
  return import(/* @vite-ignore */ /* webpackIgnore: true */ specifier);
}
