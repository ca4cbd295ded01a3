/**
 * Lays an adapter over a layer whose weight is factored, sparse, stored or adapted already. The layer keeps its nodes
 * and parameters, so it stays as small as it was, and the adapter's product is added to its own.
 */

import { isStoredType } from '../base/dtype.js';
import { childrenOf, type Node } from '../ir/node.js';
import { postOrder, substituted } from '../ir/program.js';
import { add } from '../ops/elementwise.js';
import { Traced } from '../runtime/trace/traced.js';
import { nodeAt, nodesAt, type Replacer } from './graph.js';
import type { Layer } from './layer.js';
import type { Model } from './model.js';
import { type Registry, Scope } from './scope.js';
import { adaptersOf, type Structure } from './structure.js';
import { applyWeight } from './weight.js';

type Current = (node: Node) => Node;

/** The scope, within a layer's, of an adapter's own parameters. `depth` counts the adapters under it. */
export const adapterScope = (depth: number): string => (depth === 0 ? 'adapter' : `adapter${depth + 1}`);

/** Those of all a layer's adapters, without the frozen ones that layers share. */
export const adapterParameters = ({ name, parameters }: Layer): string[] =>
  parameters.filter((each) => each.startsWith(name) && /^\.adapter\d*\./.test(each.slice(name.length)));

export function adapterCount(layer: Layer): number {
  return new Set(adapterParameters(layer).map((name) => name.slice(layer.name.length).split('.')[1])).size;
}

/** Whether a structure is to lie over a layer's weight. A weight of plain floats just becomes the adapter's `base`. */
export function isOverlaid({ parameters }: Model, layer: Layer, structure: Structure): boolean {
  const isStored = (name: string): boolean => isStoredType((parameters[name] as { dtype?: 'f16' }).dtype ?? 'f32');
  return structure?.adapter !== undefined && (layer.structure !== 'dense' || layer.parameters.some(isStored));
}

/** The nodes that a layer reads but does not own: its inputs, and the weight of a layer that it is tied to. */
function borrowedNodes({ contents: { program }, layers }: Model, layer: Layer): Set<Node> {
  const inputs = nodesAt(program, layer, 'input');
  const borrowed = new Set([...inputs, ...layers.map((other) => nodeAt(program, other, 'weight'))]);
  borrowed.delete(nodeAt(program, layer, 'weight'));
  return borrowed;
}

function freeze(nodes: readonly Node[], { declared }: Registry): void {
  for (const node of nodes) {
    const entry = node.kind === 'input' && declared.get(node.name);
    if (entry) declared.set(entry.node.name, { ...entry, isFrozen: true });
  }
}

/** Declares the adapter and freezes what is under it. It gives the replacements for the layer's weight and products. */
export function overlay(model: Model, layer: Layer, structure: Structure, registry: Registry): [Node, Replacer][] {
  const { program } = model.contents;
  const { parameters: _, ...info } = layer;
  const scope = new Scope(registry, layer.name).at(adapterScope(adapterCount(layer)));
  const { whole, term } = (structure.adapter as NonNullable<Structure['adapter']>).create(scope, layer);
  registry.layers.set(layer.name, {
    ...info,
    structure: `${layer.structure} + ${structure.name}`,
    hasAlgorithm: term !== undefined,
    adapters: [...(layer.adapters ?? []), ...(adaptersOf(structure, registry.seed) ?? [])],
  });

  const borrowed = borrowedNodes(model, layer);
  const reach = (root: Node): Node[] => postOrder([root], (node) => (borrowed.has(node) ? [] : childrenOf(node)));
  const weight = nodeAt(program, layer, 'weight');
  const own = [weight, nodeAt(program, layer, 'product')].flatMap(reach).filter((node) => !borrowed.has(node));
  freeze(own, registry);

  // What the layer borrows may be replaced too, but its own weight must stay the one without the adapter.
  const kept = (root: Node, current: Current): Traced => {
    const outer = reach(root).filter((node) => borrowed.has(node));
    return new Traced(substituted([root], new Map(outer.map((node) => [node, current(node)])))[0]);
  };
  let adapted: Traced | undefined;
  const adaptedWeight = (current: Current): Traced => (adapted ??= whole(kept(weight, current)));
  const products = Array.from({ length: layer.uses }, (_, at): [Node, Replacer] => {
    const product = nodeAt(program, layer, 'product', at + 1);
    const replacement = (current: Current): Traced => {
      const x = new Traced(current(nodeAt(program, layer, 'input', at + 1)));
      if (term) return add(kept(product, current), applyWeight(term, layer, x));
      return applyWeight({ whole: adaptedWeight(current) }, layer, x);
    };
    return [product, (current) => replacement(current).node];
  });
  return [[weight, (current) => adaptedWeight(current).node], ...products];
}
