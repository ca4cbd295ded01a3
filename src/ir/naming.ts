/** Names for what a spec leaves unnamed, so that a diagram and an order can speak of the same tensors. */
import { childrenOf, isView, type Node, scalarValue } from './node.js';
import { nodesOf, type Program, postOrder, rewrite } from './program.js';

/** A conversion of type goes by the name of what it converts. */
export function uncast(node: Node): Node {
  return node.kind === 'map' && node.op === 'cast' && node.label === undefined ? node.args[0] : node;
}

/** What is left of a factor once the views and conversions around it have merged into the product. */
function sourceOf(factor: Node): Node {
  let node = uncast(factor);
  while (node.kind === 'contract' && node.label === undefined && isView(node)) node = uncast(node.operands[0].node);
  return node;
}

/** Labels each product and its factors after the first named value that needs them: `y.1`, `y.2` and so on. */
export function withNames(program: Program): Program {
  const nodes = nodesOf(program);
  const ends = new Map([...program.updates, ...program.outputs].map(({ name, node }) => [node, name]));
  const given = (node: Node): string | undefined =>
    node.kind === 'input' ? node.name : (node.label ?? ends.get(node));
  const factorsOf = (node: Node): Node[] => (node.kind === 'contract' ? childrenOf(node).map(sourceOf) : []);
  const products = nodes.filter((node) => factorsOf(node).filter(({ shape }) => shape.length > 0).length > 1);
  const shown = new Set([...products, ...products.flatMap(factorsOf)]);
  const labels = new Map(ends);
  const seen = new Set<Node>();
  const taken = new Set(nodes.map(given));
  const unnamedParts = (node: Node): Node[] => childrenOf(node).filter((part) => !given(part) && !seen.has(part));
  for (const owner of nodes.filter(given)) {
    let count = 0;
    for (const part of postOrder(unnamedParts(owner), unnamedParts)) {
      seen.add(part);
      if (!shown.has(part) || scalarValue(part) !== undefined) continue;
      count++;
      while (taken.has(`${given(owner)}.${count}`)) count++;
      labels.set(part, `${given(owner)}.${count}`);
    }
  }
  return rewrite(program, (node, original) =>
    labels.has(original) && node.kind !== 'input' ? { ...node, label: original.label ?? labels.get(original) } : node,
  );
}
