import { type Code, flatten, I32, unsigned, type ValueType, vector } from './encoding.js';

/** A local variable. As code, it reads the variable. */
export type Local = readonly [0x20, Code];

const END = 0x0b;
const NO_RESULT = 0x40;

/** One function under construction. It takes i32 parameters and returns nothing. Statements are appended in order. */
export class FunctionBuilder {
  readonly params: readonly Local[];
  private readonly locals: ValueType[] = [];
  private readonly prologue: Code[] = [];
  private readonly body: Code[] = [];
  private readonly hoisted = new Map<string, Local>();

  constructor(paramCount: number) {
    this.params = Array.from({ length: paramCount }, (_, index): Local => [0x20, unsigned(index)]);
  }

  emit(code: Code): void {
    this.body.push(code);
  }

  local(type: ValueType): Local {
    return [0x20, unsigned(this.params.length + this.locals.push(type) - 1)];
  }

  set(local: Local, value: Code): void {
    this.body.push([value, 0x21, local[1]]);
  }

  /** Computes a value here, once, into a new variable. */
  let(type: ValueType, value: Code): Local {
    const local = this.local(type);
    this.set(local, value);
    return local;
  }

  /** Computes a value once on entry, for all who ask with this key. Engines do not reliably move it out of loops. */
  hoist(key: string, type: ValueType, value: () => Code): Local {
    let local = this.hoisted.get(key);
    if (!local) {
      const code = value();
      local = this.local(type);
      this.prologue.push([code, 0x21, local[1]]);
      this.hoisted.set(key, local);
    }
    return local;
  }

  if(condition: Code, then: () => void, otherwise?: () => void): void {
    this.emit([condition, 0x04, NO_RESULT]);
    then();
    if (otherwise) this.emit(0x05);
    otherwise?.();
    this.emit(END);
  }

  doWhile(body: () => void, condition: Code): void {
    this.emit([0x03, NO_RESULT]);
    body();
    this.emit([condition, 0x0d, 0, END]);
  }

  while(condition: Code, body: () => void): void {
    this.if(condition, () => this.doWhile(body, condition));
  }

  /** The function's entry in the code section, without its length. */
  encode(): number[] {
    const runs: [number, ValueType][] = [];
    for (const type of this.locals) {
      const last = runs.at(-1);
      if (last?.[1] === type) last[0]++;
      else runs.push([1, type]);
    }
    return flatten([vector(runs.map(([count, type]) => [unsigned(count), type])), this.prologue, this.body, END]);
  }

  /** The function's entry in the type section. */
  signature(): Code {
    return [0x60, vector(this.params.map(() => I32)), 0];
  }
}
