import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const example = (name: string): string => readFileSync(join(ROOT, 'examples', name), 'utf8');

/** A temporary folder to run commands in, which lasts until the test ends. */
export class Folder {
  readonly path = mkdtempSync(join(tmpdir(), 'einloom-'));
  /** The milliseconds after which a command is killed. */
  timeout = 50_000;

  constructor(files: Record<string, string | Uint8Array> = {}) {
    onTestFinished(() => rmSync(this.path, { recursive: true }));
    for (const [name, contents] of Object.entries({ 'package.json': '{ "type": "module" }', ...files })) {
      this.write(name, contents);
    }
  }

  read(name: string): Buffer {
    return readFileSync(join(this.path, name));
  }

  write(name: string, contents: string | Uint8Array): void {
    writeFileSync(join(this.path, name), contents);
  }

  /** Runs Node, expects success, and gives what it printed. */
  node(...args: string[]): string {
    const { status, stdout, stderr } = this.spawn(args);
    expect(status, stdout + stderr).toBe(0);
    return stdout;
  }

  einloom(...args: string[]): string {
    return this.node(join(ROOT, 'dist/cli/main.js'), ...args);
  }

  /** Starts the command, and kills it when the test ends. `output` grows by all that it prints. */
  start(args: readonly string[], env: Record<string, string> = {}) {
    const child = spawn(process.execPath, [join(ROOT, 'dist/cli/main.js'), ...args], {
      cwd: this.path,
      env: { ...process.env, ...env },
    });
    const status = once(child, 'close').then(([code]) => code);
    const started = { child, status, output: '' };
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (text) => {
        started.output += text;
      });
    onTestFinished(async () => {
      child.kill('SIGKILL');
      await status;
    });
    return started;
  }

  /** Expects the command to fail with this message and no stack trace, and to leave the folder as it was. */
  expectRefusal(args: readonly string[], message: string): void {
    const before = this.contents();
    const { status, stdout, stderr } = this.spawn([join(ROOT, 'dist/cli/main.js'), ...args]);
    expect(stderr).toContain(message);
    expect(stderr).not.toMatch(/^\s+at /m);
    expect([status, stdout, this.contents()]).toEqual([1, '', before]);
  }

  private spawn(args: string[]) {
    return spawnSync(process.execPath, args, { cwd: this.path, encoding: 'utf8', timeout: this.timeout });
  }

  private contents(): string[][] {
    const names = readdirSync(this.path, { recursive: true }) as string[];
    return names
      .sort()
      .map((name) => [name, statSync(join(this.path, name)).isFile() ? this.read(name).toString('hex') : '']);
  }
}
