import type { Block, Code, CpuFunction, Statement, Type, Variable } from './code.js';

/** One function under construction. Statements are appended in order. */
export class FunctionBuilder implements CpuFunction {
  readonly variables: Variable[] = [];
  readonly params: Variable[] = [];
  comment = '';
  private readonly prologue: Statement[] = [];
  private readonly hoisted = new Map<string, Variable>();
  private block: Statement[] = [];

  constructor(
    readonly name: string,
    readonly vectorBytes = 16,
  ) {}

  get body(): Block {
    return [...this.prologue, ...this.block];
  }

  /** Parameters come before any other variable. */
  param(type: 'int' | 'address', name: string): Variable {
    this.params.push(this.variable(type, name));
    return this.params[this.params.length - 1];
  }

  emit(statement: Statement): void {
    this.block.push(statement);
  }

  /** Computes a value here, once, into a new variable. It lasts to the end of the block. */
  let(value: Code, name?: string): Variable {
    const variable = this.variable(value.type, name);
    this.emit({ kind: 'declare', variable, value });
    return variable;
  }

  set(variable: Variable, value: Code): void {
    this.emit({ kind: 'set', variable, value });
  }

  /** Computes a value once on entry, for all who ask with this key. Engines do not reliably move it out of loops. */
  hoist(key: string, name: string, compute: () => Code): Variable {
    let variable = this.hoisted.get(key);
    if (!variable) {
      const value = compute();
      variable = this.variable(value.type, name);
      this.prologue.push({ kind: 'declare', variable, value });
      this.hoisted.set(key, variable);
    }
    return variable;
  }

  if(condition: Code, whenTrue: () => void, whenFalse?: () => void): void {
    this.emit({ kind: 'if', condition, whenTrue: this.nested(whenTrue), whenFalse: this.nested(whenFalse) });
  }

  while(condition: Code, body: () => void): void {
    this.emit({ kind: 'while', condition, body: this.nested(body) });
  }

  doWhile(body: () => void, condition: Code): void {
    this.emit({ kind: 'doWhile', condition, body: this.nested(body) });
  }

  call(callee: CpuFunction, args: readonly Code[]): void {
    this.emit({ kind: 'call', callee, args });
  }

  private variable(type: Type, name?: string): Variable {
    const variable = { op: 'variable', type, index: this.variables.length, name } as const;
    this.variables.push(variable);
    return variable;
  }

  private nested(write?: () => void): Block {
    const outer = this.block;
    const inner: Statement[] = [];
    this.block = inner;
    write?.();
    this.block = outer;
    return inner;
  }
}
