/** A program, and the ways to walk and rebuild one. Every pass over the IR is a call of `rewrite`. */

import { checkLimit } from '../base/limits.js';
import { withChildren } from './build.js';
import { childrenOf, type InputNode, type Named, type Node, type Program, type Role } from './node.js';

export type { Named, Program };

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

/** The live nodes of a program and of the bodies of its scans, each body just before its scan. */
export function allNodesOf(program: Program): Node[] {
  return nodesOf(program).flatMap((node) => (node.kind === 'scan' ? [...allNodesOf(node.body), node] : node));
}

/** The roots, with other nodes in the place of some that they depend on. */
export function substituted(roots: readonly Node[], replacements: ReadonlyMap<Node, Node>): Node[] {
  const replaced = new Map(replacements);
  const current = (node: Node): Node => replaced.get(node) ?? node;
  for (const node of postOrder(roots, (parent) => (replacements.has(parent) ? [] : childrenOf(parent)))) {
    const isAffected = !replacements.has(node) && childrenOf(node).some((child) => replaced.has(child));
    if (isAffected) replaced.set(node, withChildren(node, current));
  }
  return roots.map(current);
}
