/** What the names in a spec stand for. Dims and tensors are named apart, so `param w[h, w]` is fine. */

import { suggestion } from '../../base/errors.js';
import { gradientsOf } from '../autodiff.js';
import type { Index } from '../index-map.js';
import type { Node } from '../node.js';
import type { Size } from '../size.js';
import type { IndexOf } from './index-expression.js';
import { roundedSize } from './size-functions.js';
import { codeOf, fail, located } from './source.js';
import type { Name, Syntax } from './syntax.js';

/** Proposes a known name. Letters of different scripts can look the same, so it also spells out those beyond ASCII. */
export function nameAdvice(name: string, known: Iterable<string>): string {
  const advice = suggestion(name, known);
  const foreign = /[^ -~]/u.exec(name)?.[0];
  return advice && foreign ? `${advice} The '${foreign}' here is ${codeOf(foreign)}.` : advice;
}

const withRounding = (indexOf: IndexOf): IndexOf => Object.assign(indexOf, { roundedSize });

export class Symbols {
  readonly dims = new Map<string, Index>();
  readonly tensors = new Map<string, Node>();
  /** The dims that statements have referred to. */
  readonly used = new Set<Index>();
  private readonly backwardPasses = new Map<Node, (wrt: Node) => Node>();

  /** Looks a dim up without counting that as a use. */
  readonly dim = withRounding(({ name, at }) => {
    const index = this.dims.get(name);
    if (index) return index;
    const advice = this.tensors.has(name)
      ? ` To look positions up in the tensor '${name}', give it indices: ${name}[...].`
      : nameAdvice(name, this.dims.keys()) || ` Declare it first, as in: dim ${name} = 8`;
    fail(at, 'name', `There is no dim '${name}'.${advice}`);
  });

  readonly indexOf = withRounding((name) => {
    const index = this.dim(name);
    this.used.add(index);
    return index;
  });

  declareDim({ name, at }: Name, size: Size): void {
    if (this.dims.has(name)) fail(at, 'name', `The dim '${name}' is declared twice.`);
    this.dims.set(name, { name, size });
  }

  declareTensor({ name, at }: Name, node: Node): void {
    if (this.tensors.has(name)) fail(at, 'name', `The tensor '${name}' is declared twice.`);
    this.tensors.set(name, node);
  }

  /** A whole tensor: a name, or `grad(loss, name)`. */
  tensor(syntax: Syntax): Node {
    if (syntax.kind === 'call' && syntax.name === 'grad') return this.gradient(syntax);
    if (syntax.kind !== 'name') fail(syntax.at, 'syntax', 'Expected the name of a tensor, or grad(loss, name).');
    const { name, at } = syntax;
    const node = this.tensors.get(name);
    if (node) return node;
    const advice = this.dims.has(name) ? ' It is a dim.' : nameAdvice(name, this.tensors.keys());
    fail(at, 'name', `There is no tensor '${name}'.${advice}`);
  }

  private gradient({ args, at }: Extract<Syntax, { kind: 'call' }>): Node {
    if (args.length !== 2) fail(at, 'argument', 'grad takes a scalar and a tensor, as in grad(loss, weights).');
    const [first] = args;
    const loss = this.tensor(first.kind === 'read' && first.subscripts.length === 0 ? first.tensor : first);
    const wrt = this.tensor(args[1]);
    const pass = this.backwardPasses.get(loss) ?? located(first.at, () => gradientsOf(loss));
    this.backwardPasses.set(loss, pass);
    return located(args[1].at, () => pass(wrt));
  }
}
