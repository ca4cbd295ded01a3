import { readFileSync } from 'node:fs';
import { expect } from 'vitest';

export const fixture = (name: string) => new Uint8Array(readFileSync(new URL(`fixtures/${name}`, import.meta.url)));

/** `read` must refuse with a file error that starts with the name it was given. */
export function expectRefusal(read: (options: { name: string }) => unknown, message: string): void {
  const attempt = () => read({ name: 'model' });
  expect(attempt).toThrow(expect.objectContaining({ code: 'file', message: expect.stringMatching(/^'model[':]/) }));
  expect(attempt).toThrow(message);
}
