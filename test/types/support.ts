import { spawnSync } from 'node:child_process';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Folder, ROOT } from '../cli/support.js';

/** A user's strict project, with the built package installed. */
export class Project extends Folder {
  constructor(files: Record<string, string>) {
    super(files);
    mkdirSync(join(this.path, 'node_modules'));
    symlinkSync(ROOT, join(this.path, 'node_modules/einloom'), 'junction');
    symlinkSync(join(ROOT, 'node_modules/@types'), join(this.path, 'node_modules/@types'), 'junction');
  }

  /** Expects all its TypeScript files to compile. Another compiler than the project's may be named in EINLOOM_TSC. */
  compile(options: object = {}): void {
    const compilerOptions = { target: 'ES2022', module: 'NodeNext', types: [], strict: true, ...options };
    this.write('tsconfig.json', JSON.stringify({ compilerOptions, include: ['*.ts'] }));
    const compiler = process.env.EINLOOM_TSC ?? join(ROOT, 'node_modules/typescript/bin/tsc');
    const { status, stdout } = spawnSync(process.execPath, [compiler], { cwd: this.path, encoding: 'utf8' });
    const lineAt = (name: string, line: number): string => String(this.read(name)).split('\n')[line - 1];
    const errors = stdout.replace(/^(\S+)\((\d+),\d+\)/gm, (place, name, line) => `${lineAt(name, line)}\n${place}`);
    expect(status, errors).toBe(0);
  }
}
