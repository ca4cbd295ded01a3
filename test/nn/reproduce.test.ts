import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

const reproduce = (...args) => promisify(execFile)(process.execPath, ['reproduce/main.js', ...args]);
const NAMES = readdirSync('reproduce/experiments').map((file) => file.replace('.js', ''));

// They take longer than all the other tests together, so CI asks for them separately.
test.each(process.env.EINLOOM_ALL_EXPERIMENTS ? NAMES : ['dense'])(
  'the experiment %s runs on made-up data',
  async (name) => {
    const { stdout } = await reproduce(name, '--quick');
    expect(stdout).toMatch(/\| parameters|parameters \|/);
    expect(stdout).not.toMatch(/NaN|undefined/);
  },
);

test('missing data is named', async () => {
  await expect(reproduce('dense', '--data', 'docs')).rejects.toMatchObject({
    stderr: expect.stringMatching(/has no train-images/),
  });
});
