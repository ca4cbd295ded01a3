/**
 * Finds costly work that a run may skip. In `where(test, a, b)` with a scalar test, whatever only `a` needs is not
 * needed if the test is 0. Such nodes get a *condition*: an i32 scalar that is 0 when their nests need not run.
 * Their buffers then hold stale values, which the `where` does not select. So a target is free to ignore a condition.
 */
import { cast, map } from '../../ir/build.js';
import { volume } from '../../ir/index-map.js';
import { childrenOf, elementsOf, indicesIn, type Node, scalarValue } from '../../ir/node.js';
import { hinted } from '../../ir/size.js';

/** One value of one test. */
interface Branch {
  readonly test: Node;
  readonly isTaken: boolean;
  /** The most terms that one of its nodes sums, and the most elements that it is selected for. */
  terms: number;
  selected: number;
}

/** A branch is worth its condition, and a buffer for its result, if it has this many terms for each selected element. */
const MIN_TERMS_PER_ELEMENT = 3;
const MIN_TERMS = 1 << 12;

function termsIn(node: Node): number {
  if (node.kind === 'reduce') return elementsOf(node.source);
  return node.kind === 'contract' ? hinted(volume(indicesIn(node.operands))) : 0;
}

/** A lookup would stop the run at a stale position, so it is never skipped, and nor is what it reads. */
const maySkip = ({ kind }: Node): boolean => kind === 'map' || kind === 'contract' || kind === 'reduce';

function isScalarWhere(node: Node): boolean {
  if (node.kind !== 'map' || node.op !== 'where') return false;
  const [test] = node.args;
  return test.shape.length === 0 && scalarValue(test) === undefined;
}

/** For each node that only one branch needs, that branch. `nodes` are in post-order, and `needed` are needed anyway. */
function branchesOf(nodes: readonly Node[], needed: Iterable<Node>): Map<Node, Branch | undefined> {
  const byTest = new Map<Node, Branch[]>();
  const branchOf = new Map<Node, Branch | undefined>([...needed].map((node) => [node, undefined]));
  const need = (node: Node, branch: Branch | undefined): void => {
    const isOnly = maySkip(node) && (!branchOf.has(node) || branchOf.get(node) === branch);
    branchOf.set(node, isOnly ? branch : undefined);
  };
  for (const node of nodes.toReversed()) {
    const own = branchOf.get(node);
    if (own) own.terms = Math.max(own.terms, termsIn(node));
    if (own || !isScalarWhere(node)) {
      for (const child of childrenOf(node)) need(child, own);
      continue;
    }
    const [test, ...values] = childrenOf(node);
    const branches = byTest.get(test) ?? [true, false].map((isTaken) => ({ test, isTaken, terms: 0, selected: 0 }));
    byTest.set(test, branches);
    need(test, undefined);
    for (const [at, branch] of branches.entries()) {
      branch.selected = Math.max(branch.selected, elementsOf(node));
      need(values[at], branch);
    }
  }
  return branchOf;
}

/** The condition of each node that has one. Conditions are new nodes. */
export function conditionsOf(nodes: readonly Node[], needed: Iterable<Node>): Map<Node, Node> {
  const conditions = new Map<Node, Node>();
  if (!nodes.some(isScalarWhere)) return conditions;
  const made = new Map<Branch, Node>();
  for (const [node, branch] of branchesOf(nodes, needed)) {
    if (!branch || branch.terms < Math.max(MIN_TERMS, MIN_TERMS_PER_ELEMENT * branch.selected)) continue;
    if (!made.has(branch)) made.set(branch, cast(map(branch.isTaken ? 'notEqual' : 'equal', branch.test, 0), 'i32'));
    conditions.set(node, made.get(branch) as Node);
  }
  return conditions;
}
