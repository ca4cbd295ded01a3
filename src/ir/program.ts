/** A program, and the ways to walk and rebuild one. Every pass over the IR is a call of `rewrite`. */

import { checkLimit } from '../base/limits.js';
import { withChildren } from './build.js';
import { childrenOf, type InputNode, type Node, type Role } from './node.js';

export interface Named {
  readonly name: string;
  readonly node: Node;
}

/** A DAG of nodes with named ends. Every open dimension is determined by the shapes of `inputs`. */
export interface Program {
  /** Inputs, params and state, used or not, in the order of their declaration. */
  readonly inputs: readonly InputNode[];
  readonly outputs: readonly Named[];
  /** The next value of each state that changes, with the state's name, shape and type. */
  readonly updates: readonly Named[];
}

export function inputsOf(program: Program, role: Role): InputNode[] {
  return program.inputs.filter((node) => node.role === role);
}

export function rootsOf(program: Program): Node[] {
  return [...program.outputs, ...program.updates].map(({ node }) => node);
}

/** Everything that the roots depend on, children first. It keeps its own stack, since programs can be deep. */
export function postOrder<T>(roots: readonly T[], children: (item: T) => readonly T[]): T[] {
  const order: T[] = [];
  const seen = new Set<T>();
  const stack: { item?: T; pending: T[] }[] = [{ pending: [...roots].reverse() }];
  while (stack.length > 0) {
    const top = stack[stack.length - 1];
    const next = top.pending.pop();
    if (next === undefined) {
      stack.pop();
      if (top.item !== undefined) order.push(top.item);
    } else if (!seen.has(next)) {
      checkLimit(seen.add(next).size, 'operations in a program');
      stack.push({ item: next, pending: [...children(next)].reverse() });
    }
  }
  return order;
}

/** The live nodes of a program, children first. */
export function nodesOf(program: Program): Node[] {
  return postOrder(rootsOf(program), childrenOf);
}

/** Rebuilds a program from the leaves up. `rule` sees each node with its children already rewritten. */
export function rewrite(program: Program, rule: (node: Node, original: Node) => Node): Program {
  const rewritten = new Map<Node, Node>();
  const current = (node: Node): Node => rewritten.get(node) as Node;
  for (const original of nodesOf(program)) {
    const changed = childrenOf(original).some((child) => current(child) !== child);
    const node = rule(changed ? withChildren(original, current) : original, original);
    if (original.label !== undefined) node.label ??= original.label;
    rewritten.set(original, node);
  }
  const follow = (ends: readonly Named[]): Named[] => ends.map(({ name, node }) => ({ name, node: current(node) }));
  return { inputs: program.inputs, outputs: follow(program.outputs), updates: follow(program.updates) };
}

/** The nodes that read each live node, once for each time that they read it. */
export function usersOf(program: Program): Map<Node, Node[]> {
  const users = new Map<Node, Node[]>();
  for (const node of nodesOf(program)) {
    users.set(node, []);
    for (const child of childrenOf(node)) users.get(child)?.push(node);
  }
  return users;
}
